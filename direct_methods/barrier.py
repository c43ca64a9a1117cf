"""The primal-dual interior-point iteration.

The box is kept by a logarithmic barrier, weighted by each cell's share of the time, so that its
strength does not depend on the mesh. The target is an equality with a multiplier. Its row of the
Newton system is regularised, as in the method of multipliers: the step stays defined where the
linearised target is out of reach, and the iteration ends only when the equality itself holds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from direct_methods import riccati
from direct_methods.transcription import Point, Slopes, Transcription
from ocp.arrays import Array
from ocp.system import Scalar, State

# Barriers are relative to the guess's `stakes`. The schedule was tuned on random problems.
COLD_BARRIER = 1.0
_CENTRED = 25.0  # The barrier falls once the predicted gain is under this many barriers.
_SHRINK, _POWER = 0.15, 1.35
_NEARLY_FINAL = 20.0  # A barrier within this factor of the final one is skipped.
# The inverse of the target's regularisation, at a barrier of 1 and at most. The Riccati sweep
# loses as many digits as it has.
_FIRST_STIFFNESS, _MAX_STIFFNESS = 100.0, 1e8
_TO_BOUNDARY = 0.98
# A step may be this many times too long for the box, with the offending cells cut short. One
# cell near a switch would otherwise hold back all the rest.
_OVERSHOOT = 2.5
# A step may leave defects of _FUNNEL × √barrier, up to _MAX_DEFECT, or else must lessen them.
_MAX_DEFECT, _FUNNEL = 1.0, 3.0
_MAX_LOG_STRETCH = 0.2
_MAX_FAILURES = 8
_MAX_MULTIPLIER = 1e7  # Past this the target is out of reach from here.


class Iterate(NamedTuple):
    point: Point
    below: Float[Array, "cells control"]  # the bounds' multipliers, per share of the time
    above: Float[Array, "cells control"]
    barrier: Scalar
    anchor: State  # the target's multiplier when the barrier last fell
    last_damping: Scalar  # the last nonzero curvature added to make the model convex
    least_damping: Scalar  # raised after a very short step
    residual: Scalar
    iterations: Int[Array, ""]
    failures: Int[Array, ""]
    converged: Bool[Array, ""]


class _Step(NamedTuple):
    change: Point
    damping: Scalar
    slope: Scalar  # of the Lagrangian with the new multipliers, along the step


class _Trial(NamedTuple):
    length: Scalar
    accepted: Bool[Array, ""]
    point: Point
    defect: Scalar


def final_barrier(tolerance: Scalar) -> Scalar:
    return tolerance / 10


def max_stiffness(point: Point) -> Scalar:
    """A path far from the state's scale magnifies the sweep's rounding by the square."""
    return _MAX_STIFFNESS / jnp.clip(jnp.abs(point.states).max() / 3, 1.0, 100.0) ** 2


def minimise(
    mesh: Transcription,
    point: Point,
    stakes: Scalar,
    barrier: Scalar,
    tolerance: Scalar,
    max_iterations: Int[Array, ""],
) -> Iterate:
    margin = 0.01 * jnp.sqrt(barrier / COLD_BARRIER)
    levels = jnp.clip(point.levels, margin, 1 - margin)
    zero, count = jnp.zeros(()), jnp.zeros((), int)
    start = Iterate(
        point=point._replace(levels=levels),
        below=barrier * stakes / levels,
        above=barrier * stakes / (1 - levels),
        barrier=barrier,
        anchor=mesh.target_multiplier(point),
        last_damping=zero,
        least_damping=zero,
        residual=zero + jnp.inf,
        iterations=count,
        failures=count,
        converged=jnp.zeros((), bool),
    )

    def unfinished(it: Iterate) -> Bool[Array, ""]:
        hopeful = (it.failures < _MAX_FAILURES) & (
            jnp.abs(it.anchor).max() < _MAX_MULTIPLIER * jnp.maximum(stakes, 1)
        )
        return ~it.converged & hopeful & (it.iterations < max_iterations)

    return jax.lax.while_loop(unfinished, lambda it: _iterate(mesh, stakes, tolerance, it), start)


def _iterate(mesh: Transcription, stakes: Scalar, tolerance: Scalar, it: Iterate) -> Iterate:
    point, shares = it.point, mesh.shares[:, None]
    mu = it.barrier * stakes
    stiffness = jnp.minimum(_FIRST_STIFFNESS / it.barrier**1.25, max_stiffness(point))
    stiffness *= jnp.maximum(stakes / mesh.journey**2, 0.01)
    low, high = point.levels, 1 - point.levels

    def pull(final: State) -> Scalar:
        gap = mesh.gap(final)
        return jnp.sum(gap * (it.anchor + stiffness * gap / 2))

    def ending(final: State) -> Scalar:
        return mesh.terminal_cost(final) + pull(final)

    cost, slopes, jacobians, hessians = mesh.expand(point)
    slopes = slopes._replace(by_levels=slopes.by_levels - mu * shares * (1 / low - 1 / high))
    final_slope = jax.grad(ending)(point.states[-1]) - point.multipliers[-1]
    curvature = jax.hessian(ending)(point.states[-1])
    model = mesh.model(slopes, jacobians, hessians, final_slope, curvature)
    change, damping, slope = _newton_step(mesh, model, slopes, final_slope, it, mu)

    # The merit is the Lagrangian, with just enough weight on the defects to make it descend.
    defect = jnp.abs(slopes.defects).sum()
    # The least weight fades with the barrier, or it would block steps along flat singular arcs.
    floor = stakes * jnp.minimum(0.05, 10 * it.barrier)
    weight = jnp.maximum(2 * slope, 0) / (defect + 1e-300) + floor
    slope = slope - weight * defect
    multipliers = point.multipliers + change.multipliers

    def merit(trial: Point, cost: Scalar, defects: Array) -> Scalar:
        walls = jnp.sum(shares * jnp.log(trial.levels * (1 - trial.levels)))
        priced = jnp.sum(multipliers * defects + weight * jnp.abs(defects))
        return cost + pull(trial.states[-1]) - mu * walls + priced

    before = merit(point, cost, slopes.defects)
    keep = jnp.maximum(_TO_BOUNDARY, 1 - it.barrier)

    allowed = jnp.minimum(_MAX_DEFECT, _FUNNEL * jnp.sqrt(it.barrier))

    def halve(search: _Trial) -> _Trial:
        length = search.length / 2
        trial = jax.tree.map(lambda x, dx: x + length * dx, point, change)
        moved = jnp.clip(length * change.levels, -keep * low, keep * high)
        trial = trial._replace(levels=jnp.clip(low + moved, 1e-300, 1 - 2e-16))
        cost, defects = mesh.evaluate(trial)
        rounding = 1e-12 * (1 + jnp.abs(before))
        better = merit(trial, cost, defects) <= before + 1e-4 * length * slope + rounding
        left = jnp.abs(defects).sum()
        near = left <= jnp.maximum(allowed, defect * (1 - 0.1 * length))
        return _Trial(length, better & near, trial, left)

    crowding = jnp.maximum(-change.levels / low, change.levels / high).max() / _OVERSHOOT
    stretch = jnp.abs(change.log_duration) / _MAX_LOG_STRETCH
    longest = 1 / jnp.maximum(1.0, jnp.maximum(crowding, stretch))
    length, accepted, new, new_defect = jax.lax.while_loop(
        lambda search: ~search.accepted & (search.length > 1e-5 * longest),
        halve,
        _Trial(2 * longest, jnp.zeros((), bool), point, defect),
    )

    def dual(old: Array, slack: Array, new_slack: Array) -> Array:
        step = length * (mu / slack - old) - old * (new_slack - slack) / slack
        centre = mu / new_slack
        return jnp.clip(old + jnp.maximum(step, -keep * old), centre / 1e3, centre * 1e3)

    last = it.barrier <= final_barrier(tolerance)
    gain = jnp.abs(slope) / stakes + defect / 2
    centred = (gain < _CENTRED * it.barrier) & (length > 0.2) & (damping <= mu)
    lower = jnp.minimum(_SHRINK * it.barrier, it.barrier**_POWER)
    lower = jnp.where(
        lower < _NEARLY_FINAL * final_barrier(tolerance), final_barrier(tolerance), lower
    )
    gap = jnp.abs(mesh.gap(new.states[-1])).max()
    # Both defects count. With the old ones small, the answer is a whole Newton step better than the
    # tolerance, as finite differences need. The new ones catch a large move in a flat cell.
    infeasibility = jnp.maximum(jnp.maximum(defect, new_defect), gap)
    residual = jnp.maximum(jnp.abs(slope) / jnp.maximum(stakes, 1e-3), infeasibility)
    relaxed = jnp.where(it.least_damping > mu, it.least_damping / 10, 0.0)
    failures = jnp.where(accepted & (length > 1e-4), 0, it.failures + 1)
    return Iterate(
        point=new,
        below=dual(it.below, low, new.levels),
        above=dual(it.above, high, 1 - new.levels),
        barrier=jnp.where(centred, lower, it.barrier),
        anchor=jnp.where(centred | last, mesh.target_multiplier(new), it.anchor),
        last_damping=jnp.where(damping > 0, damping, it.last_damping),
        least_damping=jnp.where(length < 0.05, 4 * jnp.maximum(damping, mu), relaxed),
        residual=residual,
        iterations=it.iterations + 1,
        failures=jnp.where(jnp.isfinite(residual), failures, _MAX_FAILURES),
        # Without damping the model was convex, so this is a minimum and not a saddle.
        converged=last & (residual < tolerance) & (length > 0.9) & (damping <= 1e3 * mu),
    )


def _newton_step(
    mesh: Transcription,
    model: riccati.Model,
    slopes: Slopes,
    final_slope: State,
    it: Iterate,
    mu: Scalar,
) -> _Step:
    """Add curvature to the controls until the model is convex, then minimise it."""
    walls = it.below / it.point.levels + it.above / (1 - it.point.levels)

    def sweep_with(damping: Scalar) -> riccati.Sweep:
        diagonal = mesh.shares[:, None] * (walls + damping)
        return riccati.backward(model, diagonal, damping if mesh.free else None)

    def stiffen(
        attempt: tuple[riccati.Sweep, Scalar, Array],
    ) -> tuple[riccati.Sweep, Scalar, Array]:
        _, damping, tries = attempt
        first = jnp.where(it.last_damping > 0, it.last_damping / 3, mu)
        damping = jnp.where(
            tries == 0, it.least_damping, jnp.where(damping > 0, 8 * damping, first)
        )
        return sweep_with(damping), damping, tries + 1

    blank = riccati.blank(model)
    sweep, damping, _ = jax.lax.while_loop(
        lambda attempt: ~attempt[0].convex & (attempt[2] < 24),
        stiffen,
        (blank, jnp.zeros(()), jnp.zeros((), int)),
    )
    change = mesh.change(model, sweep)
    slope = (
        jnp.sum(slopes.by_states * change.states[:-1] - change.multipliers * slopes.defects)
        + jnp.sum(slopes.by_levels * change.levels)
        + jnp.sum(slopes.by_duration) * change.log_duration
        + jnp.sum(final_slope * change.states[-1])
    )
    return _Step(change, damping, slope)
