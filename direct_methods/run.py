"""The compiled programs: one run from one start, and the best of several."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from direct_methods import barrier
from direct_methods.readout import read_out, resample
from direct_methods.step_error import step_error
from direct_methods.transcription import Transcription
from ocp.core.accuracy import guessed_sizes
from ocp.core.method import MAX_MISS
from ocp.core.problem import Problem
from ocp.core.solution import Found, Solution
from ocp.core.statement import Scalar
from ocp.core.status import STOPPED, Reason
from ocp.core.system import Guess
from ocp.runtime.arrays import Array, namespace
from ocp.runtime.compilation import compiled

# The first barrier from a solution of the same kind of problem, and from any other.
_WARM_BARRIER, _TEPID_BARRIER = 1e-5, 1e-2
_ROUGH = 1e-2  # a step error past which a solution is only a hint
# No other start follows a guess, and near the minimal time it has a long curved valley to follow.
_PATIENCE = 4


class WarmStart(NamedTuple):
    """A guess is an argument even when there is none, so that one program serves both cases."""

    guess: Guess
    given: Bool[Array, ""]
    same_cost: Bool[Array, ""]  # whether its costates mean anything here
    close: Bool[Array, ""]  # and also whether its mesh caught the dynamics


def warm_start(
    problem: Problem, fractions: Float[Array, " nodes"], guess: Solution | None
) -> WarmStart:
    if guess is not None:
        same = guess.problem.least_time == problem.least_time
        close = same & (guess.evidence.get("step_error", 0.0) < _ROUGH)
        flags = (namespace(close).asarray(flag) for flag in (True, same, close))
        return WarmStart(resample(guess, problem, fractions), *flags)
    nodal = np.zeros((len(fractions), len(problem.fixed)))
    controls = np.zeros((len(fractions) - 1, *np.shape(problem.lower)))
    blank = Guess(np.ones(()), nodal, controls, nodal, np.ones(()))
    return WarmStart(blank, *[np.asarray(False)] * 3)


@compiled
def run(
    problem: Problem,
    fractions: Float[Array, " nodes"],
    start: Int[Array, ""],
    warm: WarmStart,
    tolerance: Scalar,
    max_iterations: Int[Array, ""],
) -> Found:
    own = problem.system.guess(problem, fractions, start)
    given = warm.given & (start == 0)
    guess = jax.tree.map(lambda a, b: jnp.where(given, a, b), warm.guess, own)
    guess = guess._replace(costates=jnp.where(warm.same_cost, guess.costates, own.costates))
    # Later starts also vary the barrier: a weak one stays near the guess, a strong one does not.
    # So a guess that lies on the bounds gets a weak one.
    on_bounds = jax.vmap(lambda u: (u == problem.lower) | (u == problem.upper))(own.controls).all()
    first = jnp.where(on_bounds, _TEPID_BARRIER, barrier.COLD_BARRIER) * 0.25 ** (start % 3)
    first = jnp.where(given, jnp.where(warm.close, _WARM_BARRIER, _TEPID_BARRIER), first)
    max_iterations *= jnp.where(given, _PATIENCE, 1)
    valid = problem.is_valid()
    mesh = Transcription(problem, fractions, guessed_sizes(problem, guess, fractions, given))
    stakes = jnp.minimum(own.stakes / mesh.sizes.cost, 1.0)
    end, code = barrier.minimise(
        mesh, mesh.point(guess), stakes, first, tolerance, jnp.where(valid, max_iterations, 0)
    )
    mesh = replace(mesh, sizes=end.sizes)
    numbers, kinds = read_out(mesh, end.point)
    evidence = {
        "residual": end.residual,
        "iterations": end.iterations,
        "miss": problem.miss(numbers.states[-1], mesh.scale),
        "step_error": step_error(mesh, end.point),
        "barrier": end.barrier * stakes * mesh.sizes.cost,
    }
    coarse = (code == int(Reason.solved)) & ~(evidence["step_error"] <= MAX_MISS)
    code = jnp.where(coarse, int(Reason.inaccurate), code)
    return Found(numbers, kinds, jnp.where(valid, code, int(Reason.invalid)), evidence)


@compiled
def best_run(
    problem: Problem,
    fractions: Float[Array, " nodes"],
    warm: WarmStart,
    tolerance: Scalar,
    max_iterations: Int[Array, ""],
    least: int,
    most: int,
) -> Found:
    """The best of `least` starts, going on to `most` while none has converged."""

    def attempt(start: Int[Array, ""]) -> Found:
        return run(problem, fractions, start, warm, tolerance, max_iterations)

    zero = jnp.zeros((), int)
    if most == 1:
        return attempt(zero)

    def unfinished(carry: tuple[Array, Found]) -> Bool[Array, ""]:
        start, best = carry
        return (start < least) | ((start < most) & jnp.isin(best.code, np.array(STOPPED)))

    def again(carry: tuple[Array, Found]) -> tuple[Array, Found]:
        start, best = carry
        new = attempt(start)
        keep = (
            (start > 0)
            & (best.code == 0)
            & ((new.code != 0) | (best.numbers.cost <= new.numbers.cost))
        )
        return start + 1, jax.tree.map(lambda a, b: jnp.where(keep, a, b), best, new)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(attempt, zero))
    return jax.lax.while_loop(unfinished, again, (zero, blank))[1]
