"""Direct transcription, solved by an interior-point method with a Riccati sweep."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from direct_methods import barrier, sensitivity
from direct_methods.mesh import SIZES, finer_mesh, first_mesh
from direct_methods.readout import read_out, resample
from direct_methods.transcription import Transcription
from ocp.arrays import Array, is_traced
from ocp.compilation import compiled
from ocp.differentiation import Numbers
from ocp.errors import InputError
from ocp.problem import Problem
from ocp.scales import scales_of
from ocp.solution import Solution
from ocp.solver import MAX_MISS, Solver, check_count, ranked
from ocp.status import Reason, Status
from ocp.system import Guess, Scalar

_TRACED_INTERVALS = 200
# The first barrier from a solution of the same kind of problem, and from any other.
_WARM_BARRIER, _TEPID_BARRIER = 1e-5, 1e-3
# Starts come in rounds, and stop once a round finds nothing better.
_ROUND = {"fixed": 3, "free": 8}
_MAX_STARTS = 48


class Run(NamedTuple):
    numbers: Numbers
    kinds: Int[Array, " cells"]
    code: Int[Array, ""]
    evidence: dict[str, Scalar]


class InteriorPoint(Solver):
    """Direct transcription with a constant control on each interval.

    Args:
        intervals: that many equal intervals. The default chooses a mesh from the problem's time
            scales and searches for the global optimum; under `jit` or `vmap` it means 200.
        starts: how many first guesses to try. The default tries more while they differ or fail.
        tolerance: on the dynamics, the target and the predicted gain in cost, all scaled.
        max_iterations: for each start.
    """

    intervals: int | None = eqx.field(default=None, static=True)
    starts: int | None = eqx.field(default=None, static=True, kw_only=True)
    tolerance: float = eqx.field(default=1e-9, static=True, kw_only=True)
    max_iterations: int = eqx.field(default=400, static=True, kw_only=True)

    def __check_init__(self) -> None:
        limits = {"intervals": (2, SIZES[-1]), "starts": (1, 10_000), "max_iterations": (1, 10**6)}
        for name, (least, most) in limits.items():
            check_count(name, getattr(self, name), least, most)
        if not 1e-12 <= self.tolerance <= MAX_MISS:
            raise InputError(f"tolerance must lie in [1e-12, {MAX_MISS}], got {self.tolerance}.")

    def search(self, problem: Problem, guess: Solution | None) -> list[Solution]:
        if is_traced(problem, guess):
            return [self._traced(problem, guess)]
        if self.intervals is not None:
            fractions = np.linspace(0, 1, self.intervals + 1)
        else:
            scales = scales_of(problem)
            # A minimal time is spent on the bounds, where the motion may be faster.
            rate = np.sqrt(scales.rates[1] * scales.rates.max()) if problem.least_time else scales.rates[1]
            fractions = first_mesh(float(rate * scales.duration))

        found = [] if guess is None else [self._run(problem, fractions, 0, guess)]
        if not any(s.status.solved for s in found):
            found += self._from_many_starts(problem, fractions)
        return ranked(found)

    def _from_many_starts(self, problem: Problem, fractions: Float[Array, " nodes"]) -> list[Solution]:
        free = problem.duration is None
        size = self.starts or _ROUND["free" if free else "fixed"]
        found: list[Solution] = []
        best = np.inf
        while len(found) < (self.starts or _MAX_STARTS):
            for start in range(len(found), len(found) + size):
                solution = self._run(problem, fractions, start)
                while self.intervals is None and solution.status.reason is Reason.inaccurate:
                    if (finer := self.refine(solution)) is None:
                        break
                    solution = finer
                found.append(solution)
                quick = self.intervals is not None and self.starts is None and not free
                if quick and solution.status.reason in (Reason.solved, Reason.inaccurate):
                    return [solution]
            optima = ranked(found)
            unanimous = len(optima) == 1 and all(s.status.solved for s in found)
            cost = float(optima[0].cost) if optima[0].status.solved else np.inf
            if unanimous or (len(found) > size and cost >= best - 1e-6 * abs(cost) and len(found) >= 12):
                break
            best, size = cost, len(found)
        return found

    def refine(self, solution: Solution) -> Solution | None:
        refinements = int(solution.evidence.get("refinements", 0)) + 1
        fractions = finer_mesh(solution, refinements)
        if fractions is None:
            return None
        finer = self._run(solution.problem, fractions, 0, solution)
        return replace(finer, evidence={**finer.evidence, "refinements": np.asarray(refinements)})

    def tangent(self, solution: Solution, nearby: Callable[[Scalar], Problem]) -> Numbers:
        return sensitivity.tangent(solution, nearby)

    def _settings(self) -> tuple[Scalar, Int[Array, ""]]:
        return np.asarray(self.tolerance), np.asarray(self.max_iterations)

    def _run(
        self, problem: Problem, fractions: Array, start: int, guess: Solution | None = None
    ) -> Solution:
        warm = _warm_start(problem, fractions, guess)
        return _solution(problem, _run(problem, fractions, np.asarray(start), warm, *self._settings()))

    def _traced(self, problem: Problem, guess: Solution | None) -> Solution:
        fractions = np.linspace(0, 1, (self.intervals or _TRACED_INTERVALS) + 1)
        free = problem.duration is None
        least = 1 if guess is not None else self.starts or (_ROUND["free"] if free else 1)
        most = self.starts or (1 if guess is not None else max(least, _ROUND["fixed"]))
        warm = _warm_start(problem, fractions, guess)
        return _solution(problem, _best_run(problem, fractions, warm, *self._settings(), least, most))


class WarmStart(NamedTuple):
    """A guess is an argument even when there is none, so that one program serves both cases."""

    guess: Guess
    given: Bool[Array, ""]
    same_cost: Bool[Array, ""]  # whether its costates mean anything here


def _warm_start(problem: Problem, fractions: Float[Array, " nodes"], guess: Solution | None) -> WarmStart:
    if guess is not None:
        same = guess.problem.least_time == problem.least_time
        return WarmStart(resample(guess, problem, fractions), np.asarray(True), np.asarray(same))
    nodal = np.zeros((len(fractions), len(problem.fixed)))
    controls = np.zeros((len(fractions) - 1, *np.shape(problem.lower)))
    blank = Guess(np.ones(()), nodal, controls, nodal, np.ones(()))
    return WarmStart(blank, np.asarray(False), np.asarray(False))


def _solution(problem: Problem, run: Run) -> Solution:
    return Solution(
        problem, Status(run.code), kinds=run.kinds, evidence=run.evidence, **run.numbers._asdict()
    )


@compiled
def _run(
    problem: Problem,
    fractions: Float[Array, " nodes"],
    start: Int[Array, ""],
    warm: WarmStart,
    tolerance: Scalar,
    max_iterations: Int[Array, ""],
) -> Run:
    mesh = Transcription.of(problem, fractions)
    own = problem.system.guess(problem, fractions, start)
    given = warm.given & (start == 0)
    guess = jax.tree.map(lambda a, b: jnp.where(given, a, b), warm.guess, own)
    guess = guess._replace(costates=jnp.where(warm.same_cost, guess.costates, own.costates))
    first = jnp.where(warm.same_cost, _WARM_BARRIER, _TEPID_BARRIER)
    # Later starts also vary the barrier: a weak one stays near the guess, a strong one does not.
    first = jnp.where(given, first, barrier.COLD_BARRIER * 0.2 ** (start % 3))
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
    return Run(numbers, kinds, jnp.where(valid, code, int(Reason.invalid)), evidence)


@compiled
def _best_run(
    problem: Problem,
    fractions: Float[Array, " nodes"],
    warm: WarmStart,
    tolerance: Scalar,
    max_iterations: Int[Array, ""],
    least: int,
    most: int,
) -> Run:
    """The best of `least` starts, going on to `most` while none has converged."""

    def run(start: Int[Array, ""]) -> Run:
        return _run(problem, fractions, start, warm, tolerance, max_iterations)

    zero = jnp.zeros((), int)
    if most == 1:
        return run(zero)

    def unfinished(carry: tuple[Array, Run]) -> Bool[Array, ""]:
        start, best = carry
        return (start < least) | ((start < most) & (best.code == int(Reason.no_convergence)))

    def again(carry: tuple[Array, Run]) -> tuple[Array, Run]:
        start, best = carry
        new = run(start)
        keep = (start > 0) & (best.code == 0) & ((new.code != 0) | (best.numbers.cost <= new.numbers.cost))
        return start + 1, jax.tree.map(lambda a, b: jnp.where(keep, a, b), best, new)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(run, zero))
    return jax.lax.while_loop(unfinished, again, (zero, blank))[1]
