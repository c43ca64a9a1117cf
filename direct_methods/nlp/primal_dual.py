"""The primal-dual interior-point iteration: a step, its length, and the barrier's schedule."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from direct_methods.iterate import COLD_BARRIER, Iterate, Subproblem, clearances
from direct_methods.line_search import Trial, line_search, to_boundary
from direct_methods.newton_step import Step, newton_step
from direct_methods.rescaling import rescaled
from direct_methods.springs import Springs
from direct_methods.transcription import Point, Rows, Transcription
from ocp.core.statement import Scalar
from ocp.core.status import Reason
from ocp.runtime.arrays import Array

# The schedule was tuned on random problems.
_COLD_MARGIN = 0.01  # how far inside the box the first levels are put
# The barrier falls once the predicted gain is under this many barriers. Where the model is not
# convex it must be far less: the iteration is then creeping off a saddle, of which a chattering
# optimum has hundreds.
_CENTRED, _FLAT = 25.0, 0.1
_SHRINK, _POWER = 0.15, 1.35
_NEARLY_FINAL = 20.0  # A barrier within this factor of the final one is skipped.
# The lengths of a step that counts as whole, that may lower the barrier, that calls for damping,
# and that counts as a failure.
_WHOLE, _LONG, _SHORT, _STUCK = 0.9, 0.2, 0.05, 1e-4
_DAMP, _RELAX = 4.0, 10.0  # the factors on the least damping after a short step, and a longer one
_SLIGHT_DAMPING = 1e3  # barriers, which rounding alone can call for
_DUAL_RANGE = 1e3  # A bound's multiplier stays within this factor of its central value.
_LEAST_STAKES = 1e-3  # Below this, rounding in the whole cost limits the gain that can be seen.
_MAX_FAILURES = 8
_OUTGROWN = 30.0
_LEEWAY = 1e-4  # how far a row that leaves its bound is taken to go
# A free duration that grows by this factor has no best value, nor a cost that grows by its cube.
_RUNAWAY = 1e6
_MAX_MULTIPLIER = 1e7  # Past this the target is out of reach from here.


def final_barrier(tolerance: Scalar) -> Scalar:
    return tolerance / 10


def minimise(
    mesh: Transcription,
    point: Point,
    stakes: Scalar,
    barrier: Scalar,
    tolerance: Scalar,
    max_iterations: Int[Array, ""],
) -> tuple[Iterate, Int[Array, ""]]:
    """The last iterate, and the `Reason` that it is the last."""
    margin = _COLD_MARGIN * jnp.sqrt(barrier / COLD_BARRIER)
    low, high = np.where(mesh.walls, 0.0, np.inf)
    levels = jnp.clip(point.levels, margin - low, 1 - margin + high)
    zero, count = jnp.zeros(()), jnp.zeros((), int)
    start = Iterate(
        point=point._replace(levels=levels),
        sizes=mesh.sizes,
        measure=jnp.zeros((), bool),
        bounds=barrier * stakes * mesh.walls / clearances(mesh, levels),
        barrier=barrier,
        anchors=Rows(point.prices, point.end_prices),
        last_damping=zero,
        least_damping=zero,
        residual=zero + jnp.inf,
        iterations=count,
        failures=count,
        converged=jnp.zeros((), bool),
    )

    def endings(it: Iterate) -> dict[Reason, Bool[Array, ""]]:
        stretch = jnp.exp(it.point.log_duration - point.log_duration)
        runaway = jnp.maximum(stretch, jnp.cbrt(it.sizes.cost / mesh.sizes.cost))
        return {
            Reason.solved: it.converged,
            Reason.not_finite: (it.iterations > 0) & ~jnp.isfinite(it.residual),
            Reason.unbounded: runaway > _RUNAWAY,
            Reason.out_of_reach: _largest(*it.anchors) >= _MAX_MULTIPLIER,
            Reason.no_convergence: (it.failures >= _MAX_FAILURES)
            | (stretch < 1 / _RUNAWAY)
            | (it.iterations >= max_iterations),
        }

    def advance(it: Iterate) -> Iterate:
        return rescaled(mesh, _iterate(replace(mesh, sizes=it.sizes), stakes, tolerance, it))

    end = jax.lax.while_loop(lambda it: ~jnp.stack([*endings(it).values()]).any(), advance, start)
    ended = endings(end)
    return end, jnp.select(list(ended.values()), [int(reason) for reason in ended])


def _iterate(mesh: Transcription, stakes: Scalar, tolerance: Scalar, it: Iterate) -> Iterate:
    sub = Subproblem.at(mesh, stakes, it)
    step = newton_step(sub, it)
    trial, slope = line_search(sub, it, step)
    residual = _residual(sub, step, trial, slope)
    centred, last = _is_centred(sub, it, step, trial, slope), it.barrier <= final_barrier(tolerance)
    # Without damping the model was convex, so this is a minimum and not a saddle.
    at_minimum = (trial.length > _WHOLE) & (step.damping <= _SLIGHT_DAMPING * sub.mu)
    failures = jnp.where(trial.accepted & (trial.length > _STUCK), 0, it.failures + 1)
    point = jax.tree.map(
        lambda a, b: jnp.where(jnp.isfinite(residual), a, b), _priced(sub, it, trial), it.point
    )
    prices = Rows(point.prices, point.end_prices)
    return Iterate(
        point=point,
        sizes=it.sizes,
        measure=centred | last | _has_outgrown(trial),
        bounds=_next_multipliers(sub, it, trial),
        barrier=jnp.where(centred, _next_barrier(it.barrier, tolerance), it.barrier),
        anchors=jax.tree.map(lambda a, b: jnp.where(centred | last, a, b), prices, it.anchors),
        last_damping=jnp.where(step.damping > 0, step.damping, it.last_damping),
        least_damping=_next_damping(sub, it, step, trial),
        residual=residual,
        iterations=it.iterations + 1,
        failures=failures,
        converged=last & (residual < tolerance) & at_minimum,
    )


def _residual(sub: Subproblem, step: Step, trial: Trial, slope: Scalar) -> Scalar:
    """Both defects count. With the old ones small, the answer is a whole Newton step better than
    the tolerance, as finite differences need. The new ones catch a large move in a flat cell."""
    gap = _largest(*map(Springs.gaps, sub.springs, trial.rows))
    infeasibility = jnp.maximum(jnp.maximum(jnp.abs(step.values.defects).sum(), trial.defect), gap)
    gain = jnp.abs(slope) + _held_back(sub, trial)
    return jnp.maximum(gain / jnp.maximum(sub.stakes, _LEAST_STAKES), infeasibility)


def _held_back(sub: Subproblem, trial: Trial) -> Scalar:
    """What may be gained where a step gives an inequality a negative price. Such a row wants to
    leave its bound, and is so close to it that the slope shows almost none of that."""
    pairs = zip(sub.springs, trial.point[-2:], strict=True)
    return _LEEWAY * sum(
        jnp.where(s.equal, 0.0, jnp.maximum(-price, 0.0)).sum() for s, price in pairs
    )


def _largest(*arrays: Array) -> Scalar:
    return jnp.stack([jnp.abs(array).max(initial=0.0) for array in arrays]).max()


def _is_centred(
    sub: Subproblem, it: Iterate, step: Step, trial: Trial, slope: Scalar
) -> Bool[Array, ""]:
    """Whether this barrier's subproblem is solved well enough to go on to the next."""
    gain = (jnp.abs(slope) + _held_back(sub, trial)) / sub.stakes + jnp.abs(
        step.values.defects
    ).sum() / 2
    enough = jnp.where(step.damping <= sub.mu, _CENTRED, _FLAT)
    return (gain < enough * it.barrier) & (trial.length > _LONG)


def _next_barrier(barrier: Scalar, tolerance: Scalar) -> Scalar:
    lower, final = jnp.minimum(_SHRINK * barrier, barrier**_POWER), final_barrier(tolerance)
    return jnp.where(lower < _NEARLY_FINAL * final, final, lower)


def _next_damping(sub: Subproblem, it: Iterate, step: Step, trial: Trial) -> Scalar:
    relaxed = jnp.where(it.least_damping > sub.mu, it.least_damping / _RELAX, 0.0)
    return jnp.where(trial.length < _SHORT, _DAMP * jnp.maximum(step.damping, sub.mu), relaxed)


def _next_multipliers(sub: Subproblem, it: Iterate, trial: Trial) -> Float[Array, "2 cells levels"]:
    """Newton's step on slack × multiplier = mu, for the two sides of the box."""
    slack, new_slack = (clearances(sub.mesh, point.levels) for point in (it.point, trial.point))
    old, mu = it.bounds, sub.mu * sub.mesh.walls
    step = trial.length * (mu / slack - old) - old * (new_slack - slack) / slack
    centre = mu / new_slack
    new = old + jnp.maximum(step, -to_boundary(it.barrier) * old)
    return jnp.clip(new, centre / _DUAL_RANGE, centre * _DUAL_RANGE)


def _priced(sub: Subproblem, it: Iterate, trial: Trial) -> Point:
    """The new point, with the price of each inequality kept near its force, and so positive."""
    point = trial.point
    if not sub.mesh.side.is_constrained:
        return point
    cells, ends = (
        jnp.where(springs.equal, price, jnp.clip(price, force / _DUAL_RANGE, force * _DUAL_RANGE))
        for springs, force, price in zip(
            sub.springs, sub.forces(trial.rows), point[-2:], strict=True
        )
    )
    return point._replace(prices=cells, end_prices=ends)


def _has_outgrown(trial: Trial) -> Bool[Array, ""]:
    """Whether a path that nearly obeys the dynamics has left its units far behind."""
    size = jnp.abs(trial.point.states).max()
    return (size > _OUTGROWN) & (trial.defect < size / _OUTGROWN)
