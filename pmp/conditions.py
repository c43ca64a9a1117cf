"""The equations of multiple shooting.

A node holds the phase point, its time, and the length of the arc that it starts or continues,
the last two in units of `unit`. Each segment has one junction condition at its end:

- inside an arc, the arc's length is the same in the next node;
- at the end of a bang, σ = 0;
- at the end of a singular arc, σ' = 0. With σ = 0 at its start, σ vanishes all along it.

So any sequence of arcs gives a system of the same shape, and one compiled program serves all.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ocp.arrays import Array
from ocp.solution import SINGULAR
from ocp.system import Scalar, State
from pmp.flow import Flow, flow, flow_jacobian
from pmp.hamiltonian import Hamiltonian, Phase, Smoothing
from pmp.staircase import Rows, Staircase

Node = Float[Array, " width"]
Nodes = Float[Array, "segments+1 width"]


class Conditions(eqx.Module):
    """`shares` is each segment's part of its arc."""

    hamiltonian: Hamiltonian
    unit: Scalar
    kinds: Int[Array, " segments"]
    shares: Float[Array, " segments"]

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
        return gap

    def final_hamiltonian(self, node: Node) -> Scalar:
        h, law = self.hamiltonian, jax.tree.map(lambda x: x[-1], self.laws)
        return h(node[:-2], h.control(jax.lax.stop_gradient(h.level(node[:-2], law))))

    def last(self, node: Node) -> Float[Array, " state+1"]:
        """The target, or transversality where it is free; and the duration, or H = 0."""
        problem, scale = self.hamiltonian.problem, self.hamiltonian.scale
        state, costate = jnp.split(node[:-2], 2)
        slope = jax.grad(lambda x: problem.terminal_cost(x * scale))(state)
        missed = self.missed(state - problem.target / scale, costate)
        ends = jnp.where(jnp.array(problem.fixed), missed, costate + slope)
        if problem.duration is None:
            return jnp.append(ends, self.final_hamiltonian(node) * self.unit)
        return jnp.append(ends, node[-2] - problem.duration / self.unit)

    def _junction(self, phase: Phase, kind: Int[Array, ""]) -> Scalar:
        h = self.hamiltonian
        return self.unit * jnp.where(kind == SINGULAR, h.switching_rate(phase), h.switching(phase))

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
        switches = jax.vmap(self._junction)(phases[1:], self.kinds)
        across = [
            flows.end - phases[1:],
            times[:-1] + self.shares * arcs[:-1] - times[1:],
            jnp.where(self._inside, arcs[:-1] - arcs[1:], switches),
        ]
        return Rows(self.first(nodes[0]), jnp.column_stack(across), self.last(nodes[-1]))

    def jacobian(self, nodes: Nodes, flows: Flow) -> Staircase:
        def blocks(
            samples: Array,
            length: Scalar,
            law: Array,
            share: Scalar,
            kind: Array,
            inside: Array,
            end: Phase,
        ) -> tuple[Array, Array]:
            by_start, by_length = flow_jacobian(self.hamiltonian, samples, length, law)
            zeros, one = jnp.zeros(len(end)), jnp.ones(())
            left = jnp.vstack(
                [
                    jnp.column_stack([by_start, zeros, by_length * share * self.unit]),
                    jnp.hstack([zeros, one, share]),
                    jnp.hstack([zeros, 0.0, inside * one]),
                ]
            )
            identity = jnp.eye(len(left))
            switch = jnp.pad(jax.grad(self._junction)(end, kind), (0, 2))
            return left, jnp.vstack([-identity[:-1], jnp.where(inside, -identity[-1], switch)])

        segments = (self.lengths(nodes), self.laws, self.shares, self.kinds, self._inside)
        left, right = jax.vmap(blocks)(flows.samples, *segments, nodes[1:, :-2])
        return Staircase(
            jax.jacfwd(self.first)(nodes[0]), left, right, jax.jacfwd(self.last)(nodes[-1])
        )
