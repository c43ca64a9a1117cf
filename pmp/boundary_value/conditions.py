"""The equations of multiple shooting.

A node holds the phase point, any constants that the `Ends` need carried, its time, and the length
of the arc that it starts or continues, the last two in units of `unit`. An arc ends where one of
the controls changes its kind. Each segment has one junction condition at its end:

- inside an arc, the arc's length is the same in the next node;
- at the end of a bang, and where a curved control meets its bound, σ = 0;
- where a curved control leaps from bound to bound, as for a convex H, H is equal at both;
- at the end of a singular arc, σ' = 0. With σ = 0 at its start, σ vanishes all along it.
- at the end of a very brief bang between two others, the mean of σ' is zero. That is the same as
  σ = 0, without the false root at zero length, which would attract Newton.

So any sequence of arcs gives a system of the same shape, and one compiled program serves all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ocp.core.protocol import SMOOTH_NODES
from ocp.core.solution import SINGULAR
from ocp.core.statement import Scalar
from ocp.runtime.arrays import Array
from ocp.runtime.module import Module
from pmp.ends import Ends
from pmp.flow import Flow, at_samples, flow, flow_jacobian
from pmp.hamiltonian import Hamiltonian, Law, Phase
from pmp.smooth_law import Smoothing
from pmp.staircase import Rows, Staircase

Node = Float[Array, " width"]
Nodes = Float[Array, "segments+1 width"]


class _Junction(NamedTuple):
    law: Law  # with the control that changes on its bound, if that is curved
    changes: Bool[Array, " controls"]
    leaps: Bool[Array, " controls"]
    by_rate: Bool[Array, ""]


class Conditions(Module):
    """`shares` is each segment's part of its arc, and `brief` marks one that is a brief bang."""

    hamiltonian: Hamiltonian
    ends: Ends
    unit: Scalar
    arcs: Law  # of each segment
    shares: Float[Array, " segments"]
    brief: Bool[Array, " segments"]

    @property
    def laws(self) -> Law | Smoothing:
        return self.arcs

    @property
    def width(self) -> int:
        """Of a phase point."""
        return 2 * len(self.hamiltonian.scale)

    def lengths(self, nodes: Nodes) -> Float[Array, " segments"]:
        return self.shares * nodes[:-1, -1] * self.unit

    def first(self, node: Node) -> Float[Array, " first"]:
        rows = self.ends.first(self.hamiltonian, node[: self.width], node[self.width : -2])
        return jnp.append(rows, node[-2])

    def final_hamiltonian(self, node: Node) -> Scalar:
        h, phase, law = (
            self.hamiltonian,
            node[: self.width],
            jax.tree.map(lambda x: x[-1], self.laws),
        )
        return h(phase, jax.lax.stop_gradient(h.levels(phase, law)))

    def last(self, node: Node) -> Float[Array, " last"]:
        """The conditions at the end; and the duration, or H = 0."""
        duration = self.hamiltonian.problem.duration
        rows = self.ends.last(self.hamiltonian, node[: self.width], node[self.width : -2])
        if duration is None:
            return jnp.append(rows, self.final_hamiltonian(node) * self.unit)
        return jnp.append(rows, node[-2] - duration / self.unit)

    @property
    def _junctions(self) -> _Junction:
        kinds, curved = self.arcs.kinds, self.hamiltonian.is_curved[None]
        following = jnp.concatenate([kinds[1:], kinds[-1:]])
        changes, between = kinds != following, kinds == SINGULAR
        law = Law(jnp.where(curved & between, following, kinds), self.arcs.hints)
        leaps = curved & changes & ~between & (following != SINGULAR)
        by_rate = (changes & between & ~curved).any(axis=1) | self.brief
        return _Junction(law, changes, leaps, by_rate)

    def _switch(self, phase: Phase, junction: _Junction) -> Scalar:
        h, law = self.hamiltonian, junction.law
        levels = h.completed(phase, law.levels, law)
        values = h.slopes(phase, levels)
        if h.curved:
            low, high = (h(phase, jnp.where(junction.leaps, end, levels)) for end in (0.0, 1.0))
            values = jnp.where(junction.leaps, high - low, values)
        if not h.is_curved.all():
            values = jnp.where(junction.by_rate, h.switching_rate(phase, law) / h.restoring, values)
        return self.unit * jnp.sum(jnp.where(junction.changes, values, 0.0))

    def flows(self, nodes: Nodes, *, reversible: bool = False) -> Flow:
        """Every segment, integrated from its node."""
        starts = (nodes[:-1, : self.width], self.lengths(nodes), self.laws)
        return flow(self.hamiltonian, *starts, reversible=reversible)

    def residual(self, nodes: Nodes, flows: Flow) -> Rows:
        phases, carried = nodes[:, : self.width], nodes[:, self.width : -2]
        times, arcs = nodes[:, -2], nodes[:, -1]
        junctions = self._junctions
        along = jnp.stack([flows.samples[:, 0], flows.samples[:, SMOOTH_NODES // 2], phases[1:]], 1)
        start, middle, switches = at_samples(self._switch, along, junctions).T
        switches = jnp.where(self.brief, (start + 4 * middle + switches) / 6, switches)
        across = [
            flows.end - phases[1:],
            carried[:-1] - carried[1:],
            times[:-1] + self.shares * arcs[:-1] - times[1:],
            jnp.where(junctions.changes.any(axis=1), switches, arcs[:-1] - arcs[1:]),
        ]
        return Rows(self.first(nodes[0]), jnp.column_stack(across), self.last(nodes[-1]))

    def jacobian(self, nodes: Nodes, flows: Flow) -> Staircase:
        count, whole, width = len(self.shares), nodes.shape[1], self.width
        segments, junctions = (flows.samples, self.lengths(nodes), self.laws), self._junctions
        by_start, by_length = flow_jacobian(self.hamiltonian, *segments)
        by_arc = by_length * (self.shares * self.unit)[:, None]
        sides = jnp.stack([nodes[:-1, :width], nodes[1:, :width]], axis=1)
        slopes = jax.grad(lambda x: at_samples(self._switch, x, junctions).sum())(sides)
        before, after = slopes[:, 0], slopes[:, 1]
        # Over a brief bang, the mean of σ' is close to that of its two ends.
        half, inside = 0.5 * self.brief[:, None], 1.0 * ~junctions.changes.any(axis=1)
        blank, identity = jnp.zeros((count, whole - width - 1)), np.eye(whole)
        by_time = self.shares[:, None, None] * np.outer(identity[width:-1, -2], identity[-1])[None]
        left = [
            jnp.concatenate(
                [by_start, jnp.zeros((count, width, blank.shape[1])), by_arc[..., None]], axis=2
            ),
            identity[None, width:-1] + by_time,
            jnp.column_stack([half * before, blank, inside])[:, None],
        ]
        right = [
            jnp.broadcast_to(-identity[:-1], (count, whole - 1, whole)),
            jnp.column_stack([(1 - half) * after, blank, -inside])[:, None],
        ]
        first, last = jax.jacfwd(self.first)(nodes[0]), jax.jacfwd(self.last)(nodes[-1])
        return Staircase(first, jnp.concatenate(left, axis=1), jnp.concatenate(right, axis=1), last)
