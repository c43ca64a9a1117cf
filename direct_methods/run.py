"""The compiled programs: one run from one start, and the best of several."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from direct_methods import barrier
from direct_methods.readout import read_out, resample
from direct_methods.transcription import Transcription
from ocp.core.method import MAX_MISS
from ocp.core.problem import Problem
from ocp.core.solution import Found, Solution
from ocp.core.status import Reason
from ocp.core.system import Guess, Scalar
from ocp.runtime.arrays import Array
from ocp.runtime.compilation import compiled

# The first barrier from a solution of the same kind of problem, and from any other.
_WARM_BARRIER, _TEPID_BARRIER = 1e-5, 1e-2
# No other start follows a guess, and near the minimal time it has a long curved valley to follow.
_PATIENCE = 4


class WarmStart(NamedTuple):
    """A guess is an argument even when there is none, so that one program serves both cases."""

    guess: Guess
    given: Bool[Array, ""]
    same_cost: Bool[Array, ""]  # whether its costates mean anything here


def warm_start(
    problem: Problem, fractions: Float[Array, " nodes"], guess: Solution | None
) -> WarmStart:
    if guess is not None:
        same = guess.problem.least_time == problem.least_time
        return WarmStart(resample(guess, problem, fractions), np.asarray(True), np.asarray(same))
    nodal = np.zeros((len(fractions), len(problem.fixed)))
    controls = np.zeros((len(fractions) - 1, *np.shape(problem.lower)))
    blank = Guess(np.ones(()), nodal, controls, nodal, np.ones(()))
    return WarmStart(blank, np.asarray(False), np.asarray(False))


@compiled
def run(
    problem: Problem,
    fractions: Float[Array, " nodes"],
    start: Int[Array, ""],
    warm: WarmStart,
    tolerance: Scalar,
    max_iterations: Int[Array, ""],
) -> Found:
    mesh = Transcription.of(problem, fractions)
    own = problem.system.guess(problem, fractions, start)
    given = warm.given & (start == 0)
    guess = jax.tree.map(lambda a, b: jnp.where(given, a, b), warm.guess, own)
    guess = guess._replace(costates=jnp.where(warm.same_cost, guess.costates, own.costates))
    first = jnp.where(warm.same_cost, _WARM_BARRIER, _TEPID_BARRIER)
    # Later starts also vary the barrier: a weak one stays near the guess, a strong one does not.
    first = jnp.where(given, first, barrier.COLD_BARRIER * 0.25 ** (start % 3))
    max_iterations *= jnp.where(given, _PATIENCE, 1)
    valid = problem.is_valid()
    end = barrier.minimise(
        mesh, mesh.point(guess), own.stakes, first, tolerance, jnp.where(valid, max_iterations, 0)
    )
    numbers, kinds = read_out(mesh, end.point)
    step_error = mesh.step_error(end.point)
    code = jnp.where(step_error <= MAX_MISS, int(Reason.solved), int(Reason.inaccurate))
    code = jnp.where(end.converged, code, int(Reason.no_convergence))
    evidence = {
        "residual": end.residual,
        "iterations": end.iterations,
        "miss": problem.miss(numbers.states[-1]),
        "step_error": step_error,
        "barrier": end.barrier * own.stakes,
    }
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
        return (start < least) | ((start < most) & (best.code == int(Reason.no_convergence)))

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
