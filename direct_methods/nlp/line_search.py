"""How far to go along a Newton step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from direct_methods.iterate import Iterate, Subproblem, clearances
from direct_methods.newton_step import Step
from direct_methods.transcription import Point, Rows, Values
from ocp.core.statement import Scalar
from ocp.runtime.arrays import Array

_TO_BOUNDARY = 0.98
# A step may be this many times too long for the box, with the offending cells cut short. One
# cell near a switch would otherwise hold back all the rest.
_OVERSHOOT = 2.5
# A cell that is cut short stays at least this share of its central distance from the bound. From
# much closer it would spring back too far, and the iteration could cycle.
_OFF_CENTRE = 0.02
_MAX_LOG_STRETCH = 0.2
_SHORTEST = 1e-5  # of the longest step allowed
# A step may leave defects of _FUNNEL × √barrier, up to _MAX_DEFECT, or else must lessen them by
# _LESSENING times its length.
_MAX_DEFECT, _FUNNEL, _LESSENING = 1.0, 3.0, 0.1
# The least weight on the defects, at most and for each unit of the barrier. It fades with the
# barrier, or it would block steps along flat singular arcs.
_LEAST_WEIGHT, _WEIGHT_PER_BARRIER = 0.05, 10.0
_ARMIJO, _ROUNDING = 1e-4, 1e-12
_NOISE = 1e-9  # Defects under this may be rounding in the steps, which no step removes.
_INSIDE = 1e-300, 1 - 2e-16  # the levels nearest to the bounds that have a logarithm


class Trial(NamedTuple):
    length: Scalar
    accepted: Bool[Array, ""]
    point: Point
    defect: Scalar
    rows: Rows


def to_boundary(barrier: Scalar) -> Scalar:
    """The share of its distance from a bound that a level or a multiplier may cover in a step."""
    return jnp.maximum(_TO_BOUNDARY, 1 - barrier)


def line_search(sub: Subproblem, it: Iterate, step: Step) -> tuple[Trial, Scalar]:
    """The step, halved until it lowers the merit; and the merit's slope along it.

    The merit is the Lagrangian, with just enough weight on the defects to make it descend.
    """
    point, change = it.point, step.change
    walls, slack = sub.mesh.walls, clearances(sub.mesh, point.levels)
    low, high = jnp.where(walls, slack, jnp.inf)
    centres = sub.mu / jnp.where(walls, it.bounds * slack, 1.0)  # as shares of the slack
    keep = jnp.clip(1 - _OFF_CENTRE * centres, _TO_BOUNDARY, to_boundary(it.barrier))
    inside = np.where(
        walls, np.reshape(_INSIDE, (2, 1, 1)), np.reshape([-np.inf, np.inf], (2, 1, 1))
    )
    defect = jnp.abs(step.values.defects).sum()
    floor = sub.stakes * jnp.minimum(_LEAST_WEIGHT, _WEIGHT_PER_BARRIER * it.barrier)
    weight = jnp.maximum(2 * step.slope, 0) / (defect + 1e-300) + floor
    slope = step.slope - weight * defect
    multipliers = point.multipliers + change.multipliers
    allowed = jnp.minimum(_MAX_DEFECT, _FUNNEL * jnp.sqrt(it.barrier))

    def merit(trial: Point, values: Values) -> Scalar:
        priced = jnp.sum(multipliers * values.defects + weight * jnp.abs(values.defects))
        return values.cost + sub.energy(trial.levels, values.rows) + priced

    before = merit(point, step.values)
    priced = jnp.abs(multipliers * point.states[1:]).sum()
    rounding = _ROUNDING * (1 + jnp.abs(before)) + np.finfo(float).eps * priced
    rounding += (defect < _NOISE) * jnp.abs(multipliers * step.values.defects).sum()

    def halve(last: Trial) -> Trial:
        length = last.length / 2
        trial = jax.tree.map(lambda x, dx: x + length * dx, point, change)
        moved = jnp.clip(length * change.levels, -keep[0] * low, keep[1] * high)
        trial = trial._replace(levels=jnp.clip(point.levels + moved, *inside))
        values = sub.mesh.evaluate(trial)
        better = merit(trial, values) <= before + _ARMIJO * length * slope + rounding
        left = jnp.abs(values.defects).sum()
        near = left <= jnp.maximum(allowed, defect * (1 - _LESSENING * length))
        return Trial(length, better & near, trial, left, values.rows)

    crowding = jnp.maximum(-change.levels / low, change.levels / high).max() / _OVERSHOOT
    stretch = jnp.abs(change.log_duration) / _MAX_LOG_STRETCH
    longest = 1 / jnp.maximum(1.0, jnp.maximum(crowding, stretch))
    return jax.lax.while_loop(
        lambda last: ~last.accepted & (last.length > _SHORTEST * longest),
        halve,
        Trial(2 * longest, jnp.zeros((), bool), point, defect, step.values.rows),
    ), slope
