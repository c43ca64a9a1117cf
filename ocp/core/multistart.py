"""Trying many first guesses, and ranking what they find."""

from collections.abc import Callable, Iterable

import numpy as np

from ocp.core.problem import Problem
from ocp.core.solution import Solution

# Two runs whose costs are this close, relatively, have found the same optimum.
_SAME_COST = 1e-7
_FIRST_ROUND = {False: 3, True: 6}  # by whether the duration is free
_ENOUGH_STARTS, _MAX_STARTS = 12, 48


def ranked(solutions: Iterable[Solution]) -> list[Solution]:
    """The solved ones by cost, without repeats; or else the failure that came closest."""
    solutions = list(solutions)
    distinct: list[Solution] = []
    for solution in sorted((s for s in solutions if s.status.solved), key=lambda s: float(s.cost)):
        if not distinct or solution.cost - distinct[-1].cost > _SAME_COST * abs(solution.cost):
            distinct.append(solution)
    return distinct or [
        min(solutions, key=lambda s: np.nan_to_num(s.evidence["residual"], nan=np.inf))
    ]


def many_starts(
    attempt: Callable[[int], Solution],
    found: list[Solution],
    problem: Problem,
    *,
    enough: Callable[[Solution], bool] | None = None,
) -> list[Solution]:
    """Add starts in rounds of doubling size, until all agree or a round finds nothing better.

    A solution that is `enough` ends the search at once.
    """
    found, made, best = list(found), 0, np.inf
    size = _FIRST_ROUND[problem.duration is None]
    while made < _MAX_STARTS:
        for start in range(made, made + size):
            found.append(attempt(start))
            if enough and enough(found[-1]):
                return found[-1:]
        made = size = made + size
        optima = ranked(found)
        cost = float(optima[0].cost) if optima[0].status.solved else np.inf
        unanimous = len(optima) == 1 and all(solution.status.solved for solution in found)
        if unanimous or (made >= _ENOUGH_STARTS and not cost < best - _SAME_COST * abs(cost)):
            break
        best = cost
    return ranked(found)
