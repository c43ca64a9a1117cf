"""The primal-dual interior-point iteration: a step, its length, and the barrier's schedule."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from direct_methods.iterate import COLD_BARRIER, Iterate, Subproblem
from direct_methods.line_search import Trial, line_search, to_boundary
from direct_methods.newton_step import Step, newton_step
from direct_methods.rescaling import rescaled
from direct_methods.transcription import Point, Transcription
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
_RUNAWAY = 1e6  # A free duration that changes by this factor has no best value.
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
    levels = jnp.clip(point.levels, margin, 1 - margin)
    zero, count = jnp.zeros(()), jnp.zeros((), int)
    start = Iterate(
        point=point._replace(levels=levels),
        sizes=mesh.sizes,
        measure=jnp.zeros((), bool),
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

    def endings(it: Iterate) -> dict[Reason, Bool[Array, ""]]:
        stretch = jnp.abs(it.point.log_duration - point.log_duration)
        return {
            Reason.solved: it.converged,
            Reason.not_finite: (it.iterations > 0) & ~jnp.isfinite(it.residual),
            Reason.unbounded: stretch > jnp.log(_RUNAWAY),
            Reason.out_of_reach: jnp.abs(it.anchor).max() >= _MAX_MULTIPLIER,
            Reason.no_convergence: (it.failures >= _MAX_FAILURES)
            | (it.iterations >= max_iterations),
        }

    def advance(it: Iterate) -> Iterate:
        it = _iterate(replace(mesh, sizes=it.sizes), stakes, tolerance, it)
        return jax.lax.cond(it.measure, lambda: rescaled(mesh, it), lambda: it)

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
    old, new = it.point.levels, trial.point.levels
    return Iterate(
        point=jax.tree.map(
            lambda a, b: jnp.where(jnp.isfinite(residual), a, b), trial.point, it.point
        ),
        sizes=it.sizes,
        measure=centred | last,
        below=_next_multipliers(sub, it, trial, it.below, old, new),
        above=_next_multipliers(sub, it, trial, it.above, 1 - old, 1 - new),
        barrier=jnp.where(centred, _next_barrier(it.barrier, tolerance), it.barrier),
        anchor=jnp.where(centred | last, mesh.target_multiplier(trial.point), it.anchor),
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
    gap = jnp.abs(sub.mesh.gap(trial.point.states[-1])).max()
    infeasibility = jnp.maximum(jnp.maximum(jnp.abs(step.defects).sum(), trial.defect), gap)
    return jnp.maximum(jnp.abs(slope) / jnp.maximum(sub.stakes, _LEAST_STAKES), infeasibility)


def _is_centred(
    sub: Subproblem, it: Iterate, step: Step, trial: Trial, slope: Scalar
) -> Bool[Array, ""]:
    """Whether this barrier's subproblem is solved well enough to go on to the next."""
    gain = jnp.abs(slope) / sub.stakes + jnp.abs(step.defects).sum() / 2
    enough = jnp.where(step.damping <= sub.mu, _CENTRED, _FLAT)
    return (gain < enough * it.barrier) & (trial.length > _LONG)


def _next_barrier(barrier: Scalar, tolerance: Scalar) -> Scalar:
    lower, final = jnp.minimum(_SHRINK * barrier, barrier**_POWER), final_barrier(tolerance)
    return jnp.where(lower < _NEARLY_FINAL * final, final, lower)


def _next_damping(sub: Subproblem, it: Iterate, step: Step, trial: Trial) -> Scalar:
    relaxed = jnp.where(it.least_damping > sub.mu, it.least_damping / _RELAX, 0.0)
    return jnp.where(trial.length < _SHORT, _DAMP * jnp.maximum(step.damping, sub.mu), relaxed)


def _next_multipliers(
    sub: Subproblem,
    it: Iterate,
    trial: Trial,
    old: Float[Array, "cells control"],
    slack: Float[Array, "cells control"],
    new_slack: Float[Array, "cells control"],
) -> Float[Array, "cells control"]:
    """Newton's step on slack × multiplier = mu, for one side of the box."""
    step = trial.length * (sub.mu / slack - old) - old * (new_slack - slack) / slack
    centre = sub.mu / new_slack
    new = old + jnp.maximum(step, -to_boundary(it.barrier) * old)
    return jnp.clip(new, centre / _DUAL_RANGE, centre * _DUAL_RANGE)
