"""What `solve` and `cross_check` need of a method."""

from abc import abstractmethod
from collections.abc import Callable

import equinox as eqx
import numpy as np

from ocp.core.problem import Problem
from ocp.core.solution import Numbers, Solution
from ocp.core.statement import Scalar
from ocp.runtime.errors import InputError

# The most that a solved protocol may miss its target by, relative to the state's size.
MAX_MISS = 1e-6


class Solver(eqx.Module):
    """A method. Subclass it and write `search` to add your own."""

    @abstractmethod
    def search(self, problem: Problem, guess: Solution | None) -> list[Solution]:
        """The distinct local optima found, best first; or one failure.

        From a guess, or under a trace, there is just one.
        """

    def refine(self, solution: Solution) -> Solution | None:
        """The same optimum on a finer mesh, or None if there is no finer mesh."""
        return None

    def objection(self, problem: Problem, guess: Solution | None) -> str | None:
        """Why the method does not apply to this problem, if it does not."""
        return None

    def tangent(self, solution: Solution, nearby: Callable[[Scalar], Problem]) -> Numbers:
        """The derivative at 0 of the solution of `nearby(distance)`."""
        raise InputError(
            f"{type(self).__name__} has no derivatives. Use InteriorPoint or Shooting."
        )


def check_count(name: str, value: object, least: int, most: int) -> None:
    if value is not None and not (isinstance(value, int | np.integer) and least <= value <= most):
        raise InputError(f"{name} must be a whole number from {least} to {most}, got {value!r}.")
