"""The equations of multiple shooting.

A node holds the phase point, its time, and the length of the arc that it starts or continues,
the last two in units of `unit`. Each segment has one junction condition at its end:

- inside an arc, the arc's length is the same in the next node;
- at the end of a bang, σ = 0;
- at the end of a singular arc, σ' = 0. With σ = 0 at its start and σ'' = 0 along it, σ vanishes.

So any sequence of arcs gives a system of the same shape, and one compiled program serves all.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ocp.arrays import Array
from ocp.solution import SINGULAR
from ocp.system import Scalar, State
from pmp.flow import flow
from pmp.hamiltonian import Hamiltonian, Smoothing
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
        return h(node[:-2], h.control(h.level(node[:-2], law)))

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

    def _leaving(self, node: Node, law: Array | Smoothing, share: Scalar, inside: Array) -> Node:
        length = share * node[-1]
        end = flow(self.hamiltonian, node[:-2], length * self.unit, law).end
        return jnp.concatenate([end, jnp.stack([node[-2] + length, inside * node[-1]])])

    def _arriving(self, node: Node, kind: Array, inside: Array) -> Node:
        h, phase = self.hamiltonian, node[:-2]
        switch = jnp.where(kind == SINGULAR, h.switching_rate(phase), h.switching(phase))
        return -jnp.append(node[:-1], jnp.where(inside, node[-1], switch * self.unit))

    def _inside(self) -> Array:
        return jnp.append(self.kinds[1:] == self.kinds[:-1], True)

    def residual(self, nodes: Nodes) -> Rows:
        leaving = jax.vmap(self._leaving)(nodes[:-1], self.laws, self.shares, self._inside())
        arriving = jax.vmap(self._arriving)(nodes[1:], self.kinds, self._inside())
        return Rows(self.first(nodes[0]), leaving + arriving, self.last(nodes[-1]))

    def linearise(self, nodes: Nodes) -> tuple[Rows, Staircase]:
        def with_jacobian(function):
            return jax.jacfwd(lambda *inputs: (function(*inputs),) * 2, has_aux=True)

        left, leaving = jax.vmap(with_jacobian(self._leaving))(
            nodes[:-1], self.laws, self.shares, self._inside()
        )
        right, arriving = jax.vmap(with_jacobian(self._arriving))(nodes[1:], self.kinds, self._inside())
        by_first, first = with_jacobian(self.first)(nodes[0])
        by_last, last = with_jacobian(self.last)(nodes[-1])
        return Rows(first, leaving + arriving, last), Staircase(by_first, left, right, by_last)
