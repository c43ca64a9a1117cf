"""Indirect multiple shooting on Pontryagin's states and costates."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import numpy as np

from ocp.core.method import Solver, check_count
from ocp.core.multistart import many_starts, ranked
from ocp.core.problem import Problem
from ocp.core.scales import SIZES, scales_of, size_for
from ocp.core.snapshot import snapshot
from ocp.core.solution import Numbers, Solution, is_continuous
from ocp.core.statement import Scalar
from ocp.runtime.arrays import is_traced
from ocp.runtime.errors import InputError
from pmp import sensitivity
from pmp.extremal import Extremal, shoot
from pmp.frame import Frame, frame_of
from pmp.layout import arcs_of, lay_out, layout_of
from pmp.scope import objection, structural_objection
from pmp.search import dense_path_of, path_of, pursue
from pmp.smoothing import USABLE, sketch

_TRACED_SEGMENTS = 128
# Segments a radian under the smoothed law, which is faster than the arcs that it stands for.
_SKETCH_DENSITY = 3


class Shooting(Solver):
    """Multiple shooting for one control, on any sequence of bang and singular arcs.

    The arcs are read from the guess and repaired where the costates object. With no guess the
    solver starts alone, from a smoothed control law. Under `jit` or `vmap` nothing is repaired:
    if the arcs read are wrong, the status says so.

    Args:
        segments: how many. The default follows the integration error.
    """

    segments: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        check_count("segments", self.segments, 4, SIZES[-1])

    def search(self, problem: Problem, guess: Solution | None) -> list[Solution]:
        problem = snapshot(problem)
        traced = is_traced(problem, guess)
        if traced and (reason := structural_objection(problem)):
            raise InputError(reason)
        if guess is not None:
            return [self._from_guess(problem, guess)]
        if traced:
            fractions = np.linspace(0, 1, (self.segments or _TRACED_SEGMENTS) + 1)
            rough = sketch(problem, fractions, np.asarray(0)).solution(problem)
            return [self._from_guess(problem, rough)]
        segments = size_for(max(_TRACED_SEGMENTS, _SKETCH_DENSITY * scales_of(problem).phase))
        found = many_starts(partial(self._alone, problem, segments), [], problem)
        if not found[0].status.solved:  # More segments allow a weaker barrier.
            found = ranked([*found, self._alone(problem, size_for(segments + 1), 0)])
        return found

    def _alone(self, problem: Problem, segments: int, start: int) -> Solution:
        guess = sketch(problem, np.linspace(0, 1, segments + 1), np.asarray(start)).solution(
            problem
        )
        if not guess.evidence["residual"] < USABLE:
            return guess
        if reason := objection(problem, guess):
            raise InputError(reason)
        return self._from_guess(problem, guess)

    def objection(self, problem: Problem, guess: Solution | None) -> str | None:
        return objection(problem, guess)

    def tangent(self, solution: Solution, nearby: Callable[[Scalar], Problem]) -> Numbers:
        return sensitivity.tangent(solution, nearby)

    def _from_guess(self, problem: Problem, guess: Solution) -> Solution:
        frame = frame_of(problem, guess)
        found = self._shot(problem, guess, frame)
        if not is_traced(found) and found.code != 0 and frame.dependent.any():
            # A direction that is only very hard to steer can pass for a conserved one.
            found = min(
                found,
                self._shot(problem, guess, Frame.plain(frame.sizes)),
                key=lambda x: x.code != 0,
            )
        return found.solution(problem)

    def _shot(self, problem: Problem, guess: Solution, frame: Frame) -> Extremal:
        traced = is_traced(problem, guess)
        own = is_continuous(guess) and guess.problem.least_time == problem.least_time
        if own and self.segments in (None, len(guess.kinds)):
            found = shoot(problem, layout_of(guess), frame)
            if traced or found.code == 0:
                return found
        scales, arcs = scales_of(guess.problem), arcs_of(guess)
        if not traced:
            return pursue(problem, frame, arcs, dense_path_of(guess, scales), self.segments)
        path = path_of(guess, scales)
        needed = (
            _TRACED_SEGMENTS
            if is_traced(arcs, path)
            else size_for(1.5 * path.need[-1] + len(arcs.kinds))
        )
        return shoot(problem, lay_out(arcs, path, self.segments or needed), frame)
