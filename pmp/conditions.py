"""The equations of multiple shooting.

A node holds the phase point, its time, and the length of the arc that it starts or continues,
the last two in units of `unit`. Each segment has one junction condition at its end:

- inside an arc, the arc's length is the same in the next node;
- at the end of a bang, σ = 0;
- at the end of a singular arc, σ' = 0. With σ = 0 at its start, σ vanishes all along it.
- at the end of a very brief bang between two others, the mean of σ' is zero. That is the same as
  σ = 0, without the false root at zero length, which would attract Newton.

So any sequence of arcs gives a system of the same shape, and one compiled program serves all.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ocp.core.protocol import SMOOTH_NODES
from ocp.core.solution import SINGULAR
from ocp.core.statement import Scalar, State
from ocp.runtime.arrays import Array
from pmp.flow import Flow, flow, flow_jacobian
from pmp.hamiltonian import Hamiltonian, Phase, Smoothing
from pmp.staircase import Rows, Staircase

Node = Float[Array, " width"]
Nodes = Float[Array, "segments+1 width"]


class Gauge(NamedTuple):
    """A conserved quantity makes a target redundant, and leaves the final costate free along its
    gradient. `directions` projects on those gradients, and there the costate keeps its `anchor`."""

    directions: Float[Array, "state state"]
    anchor: State


class Conditions(eqx.Module):
    """`shares` is each segment's part of its arc, and `brief` marks one that is a brief bang."""

    hamiltonian: Hamiltonian
    unit: Scalar
    kinds: Int[Array, " segments"]
    shares: Float[Array, " segments"]
    brief: Bool[Array, " segments"]
    gauge: Gauge

    @property
    def laws(self) -> Int[Array, " segments"] | Smoothing:
        return self.kinds

    def lengths(self, nodes: Nodes) -> Float[Array, " segments"]:
        return self.shares * nodes[:-1, -1] * self.unit

    def first(self, node: Node) -> Float[Array, " state+1"]:
        scale = self.hamiltonian.scale
        return jnp.append(node[: len(scale)] - self.hamiltonian.problem.initial / scale, node[-2])

    def missed(self, gap: State, costate: State) -> State:
        """The condition on the fixed components of the final state."""
        directions, anchor = self.gauge
        return gap + jnp.sum(directions * (costate - anchor)[None, :], axis=1)

    def final_hamiltonian(self, node: Node) -> Scalar:
        h, law = self.hamiltonian, jax.tree.map(lambda x: x[-1], self.laws)
        return h(node[:-2], h.control(jax.lax.stop_gradient(h.level(node[:-2], law))))

    def last(self, node: Node) -> Float[Array, " state+1"]:
        """The target, or transversality where it is free; and the duration, or H = 0."""
        problem, scale = self.hamiltonian.problem, self.hamiltonian.scale
        state, costate = jnp.split(node[:-2], 2)
        slope = jax.grad(self.hamiltonian.terminal_cost)(state)
        missed = self.missed(state - problem.target / scale, costate)
        ends = jnp.where(jnp.array(problem.fixed), missed, costate + slope)
        if problem.duration is None:
            return jnp.append(ends, self.final_hamiltonian(node) * self.unit)
        return jnp.append(ends, node[-2] - problem.duration / self.unit)

    def _rate(self, phase: Phase) -> Scalar:
        return self.unit * self.hamiltonian.switching_rate(phase) / self.hamiltonian.restoring

    def _junction(self, phase: Phase, by_rate: Bool[Array, ""]) -> Scalar:
        return jnp.where(by_rate, self._rate(phase), self.unit * self.hamiltonian.switching(phase))

    @property
    def _by_rate(self) -> Bool[Array, " segments"]:
        return (self.kinds == SINGULAR) | self.brief

    @property
    def _inside(self) -> Bool[Array, " segments"]:
        """Whether each segment ends inside its arc."""
        return jnp.append(self.kinds[1:] == self.kinds[:-1], True)

    def flows(self, nodes: Nodes) -> Flow:
        """Every segment, integrated from its node."""
        starts = (nodes[:-1, :-2], self.lengths(nodes), self.laws)
        return jax.vmap(partial(flow, self.hamiltonian))(*starts)

    def residual(self, nodes: Nodes, flows: Flow) -> Rows:
        phases, times, arcs = nodes[:, :-2], nodes[:, -2], nodes[:, -1]
        start, middle = (jax.vmap(self._rate)(flows.samples[:, i]) for i in (0, SMOOTH_NODES // 2))
        switches = jax.vmap(self._junction)(phases[1:], self._by_rate)
        switches = jnp.where(self.brief, (start + 4 * middle + switches) / 6, switches)
        across = [
            flows.end - phases[1:],
            times[:-1] + self.shares * arcs[:-1] - times[1:],
            jnp.where(self._inside, arcs[:-1] - arcs[1:], switches),
        ]
        return Rows(self.first(nodes[0]), jnp.column_stack(across), self.last(nodes[-1]))

    def jacobian(self, nodes: Nodes, flows: Flow) -> Staircase:
        count, width = len(self.kinds), nodes.shape[1]
        segments = flows.samples, self.lengths(nodes), self.laws
        by_start, by_length = jax.vmap(partial(flow_jacobian, self.hamiltonian))(*segments)
        by_arc = by_length * (self.shares * self.unit)[:, None]
        ends = jnp.stack([nodes[:-1, :-2], nodes[1:, :-2]])
        before, after = jax.vmap(jax.vmap(jax.grad(self._junction)), (0, None))(ends, self._by_rate)
        # Over a brief bang, the mean of σ' is close to that of its two ends.
        half = 0.5 * self.brief[:, None]
        zeros, inside = jnp.zeros(count), 1.0 * self._inside
        left = [
            jnp.concatenate([by_start, 0 * by_arc[..., None], by_arc[..., None]], axis=2),
            jnp.column_stack([0 * before, zeros + 1, self.shares])[:, None],
            jnp.column_stack([half * before, zeros, inside])[:, None],
        ]
        right = [
            jnp.broadcast_to(-jnp.eye(width)[:-1], (count, width - 1, width)),
            jnp.column_stack(
                [jnp.where(self._inside[:, None], 0.0, (1 - half) * after), zeros, -inside]
            )[:, None],
        ]
        first, last = jax.jacfwd(self.first)(nodes[0]), jax.jacfwd(self.last)(nodes[-1])
        return Staircase(first, jnp.concatenate(left, axis=1), jnp.concatenate(right, axis=1), last)
