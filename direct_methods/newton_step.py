"""The direction of one interior-point step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from direct_methods import riccati
from direct_methods.iterate import Iterate, Subproblem
from direct_methods.transcription import Point
from ocp.core.statement import Scalar, State
from ocp.runtime.arrays import Array

# Damping starts this far below the last that was needed, and rises by a factor until it suffices.
_DAMPING_FALL, _DAMPING_RISE, _MAX_TRIES = 3.0, 8.0, 24


class Step(NamedTuple):
    change: Point
    damping: Scalar
    slope: Scalar  # of the Lagrangian with the new multipliers, along the step
    cost: Scalar  # where the step starts
    defects: Float[Array, "cells state"]


def newton_step(sub: Subproblem, it: Iterate) -> Step:
    """The minimiser of the subproblem's quadratic model."""
    mesh, point = sub.mesh, it.point

    def ending(final: State) -> Scalar:
        return mesh.terminal_cost(final) + sub.pull(final)

    cost, slopes, jacobians, hessians = mesh.expand(point)
    push = sub.mu * mesh.shares[:, None] * (1 / point.levels - 1 / (1 - point.levels))
    slopes = slopes._replace(by_levels=slopes.by_levels - push)
    final_slope = jax.grad(ending)(point.states[-1]) - point.multipliers[-1]
    curvature = jax.hessian(ending)(point.states[-1])
    model = mesh.model(slopes, jacobians, hessians, final_slope, curvature)
    sweep, damping = _convex_sweep(sub, it, model)
    change = mesh.change(model, sweep)
    slope = (
        jnp.sum(slopes.by_states * change.states[:-1] - change.multipliers * slopes.defects)
        + jnp.sum(slopes.by_levels * change.levels)
        + jnp.sum(slopes.by_duration) * change.log_duration
        + jnp.sum(final_slope * change.states[-1])
    )
    return Step(change, damping, slope, cost, slopes.defects)


class _Attempt(NamedTuple):
    sweep: riccati.Sweep
    damping: Scalar
    tries: Int[Array, ""]


def _convex_sweep(
    sub: Subproblem, it: Iterate, model: riccati.Model
) -> tuple[riccati.Sweep, Scalar]:
    """Add curvature to the controls until the model is convex."""
    walls = it.below / it.point.levels + it.above / (1 - it.point.levels)
    first = jnp.where(it.last_damping > 0, it.last_damping / _DAMPING_FALL, sub.mu)

    def stiffen(old: _Attempt) -> _Attempt:
        raised = jnp.where(old.damping > 0, _DAMPING_RISE * old.damping, first)
        damping = jnp.where(old.tries == 0, it.least_damping, raised)
        diagonal = sub.mesh.shares[:, None] * (walls + damping)
        sweep = riccati.backward(model, diagonal, damping if sub.mesh.free else None)
        return _Attempt(sweep, damping, old.tries + 1)

    return jax.lax.while_loop(
        lambda attempt: ~attempt.sweep.convex & (attempt.tries < _MAX_TRIES),
        stiffen,
        _Attempt(riccati.blank(model), jnp.zeros(()), jnp.zeros((), int)),
    )[:2]
