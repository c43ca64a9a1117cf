"""Damped Newton iteration on the shooting conditions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Int

from ocp.core.protocol import SMOOTH_NODES
from ocp.core.statement import Scalar
from ocp.runtime.arrays import Array
from pmp import staircase
from pmp.conditions import Conditions, Nodes
from pmp.flow import Flow

_SHORTEST_STEP = 1e-3
_KEEP_JACOBIAN = 0.03
_ROUNDING = 1e-8


class Root(NamedTuple):
    nodes: Nodes
    flows: Flow  # from those nodes
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]  # factorisations of the Jacobian


class _State(NamedTuple):
    root: Root
    factors: staircase.Factors
    step: Nodes
    length: Scalar  # the share of `step` to try next
    fresh: Bool[Array, ""]  # whether `factors` belong to `root.nodes`
    passes: Int[Array, ""]


def newton(conditions: Conditions, nodes: Nodes, tolerance: float, max_iterations: Array) -> Root:
    """A step is accepted if the next correction, by the same Jacobian, is smaller. That test
    does not depend on how the conditions are scaled, which no one scaling would suit. While
    corrections shrink fast, the Jacobian is kept.

    One pass of the loop integrates once, so that the integrator is compiled once.
    """
    segments, width, phase = len(nodes) - 1, nodes.shape[1], conditions.width

    def norm(change: Nodes, nodes: Nodes) -> Scalar:
        state, costate, carried = jnp.split(jnp.abs(nodes[:, :-2]).max(axis=0), [phase // 2, phase])
        size = jnp.hstack(
            [
                jnp.maximum(state, 1.0),
                jnp.full_like(costate, costate.max() + 1e-12),
                jnp.maximum(carried, 1.0),
                1.0,
                1.0,
            ]
        )
        return jnp.sqrt(jnp.mean((change / size[None, :]) ** 2))

    def advance(state: _State) -> _State:
        old, length, first = state.root, state.length, state.passes == 0
        trial = old.nodes + length * state.step
        flows = conditions.flows(trial)
        rows = conditions.residual(trial, flows)
        rest = -staircase.solve(state.factors, rows)
        before, after = norm(state.step, old.nodes), norm(rest, old.nodes)
        accepted = first | (after <= (1 - length / 4) * before + tolerance)
        # In an ill-conditioned problem rounding stops the corrections short of the tolerance.
        stalled = (after <= _ROUNDING) & (after > before / 2) & state.fresh
        converged = ~first & (length == 1) & ((after <= tolerance) | stalled)
        fast = ~first & (length == 1) & (after < _KEEP_JACOBIAN * before)
        # A failed step by an old Jacobian is taken back to its start, and factored there.
        retreat = ~accepted & ~state.fresh & ~converged
        refresh = accepted & ~fast & ~converged

        def refactor() -> tuple[staircase.Factors, Nodes]:
            factors = staircase.factor(conditions.jacobian(trial, flows))
            return factors, -staircase.solve(factors, rows)

        kept = (state.factors, jnp.where(accepted, rest, jnp.where(retreat, 0.0, state.step)))
        factors, step = jax.lax.cond(refresh, refactor, lambda: kept)
        moved = Root(trial, flows, converged, old.iterations + refresh)
        root = jax.tree.map(lambda a, b: jnp.where(accepted | converged, a, b), moved, old)
        length = jnp.where(
            accepted | retreat, jnp.where(first, 1.0, jnp.minimum(4 * length, 1.0)), length / 2
        )
        passes = jnp.where(retreat, 0, state.passes + 1)
        return _State(
            root, factors, step, length, jnp.where(accepted, refresh, state.fresh), passes
        )

    def unfinished(state: _State) -> Bool[Array, ""]:
        going = ~state.root.converged & (state.length > _SHORTEST_STEP)
        return going & (state.root.iterations < max_iterations)

    no, zero, phases = jnp.zeros((), bool), jnp.zeros((), int), jnp.zeros((segments, phase))
    flows = Flow(phases, phases, jnp.zeros((segments, SMOOTH_NODES, phase)))
    blank = staircase.blank(segments, width, len(jax.eval_shape(conditions.first, nodes[0])))
    start = _State(
        Root(nodes, flows, no, zero), blank, jnp.zeros_like(nodes), jnp.ones(()), no, zero
    )
    return jax.lax.while_loop(unfinished, advance, start).root
