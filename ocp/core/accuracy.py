"""How exact a solution's numbers are."""

import numpy as np

from ocp.core.scales import scales_of
from ocp.core.solution import Solution

_COST_FLOOR = 2e-8


def cost_floor(solution: Solution) -> float:
    """What the solvers' own tolerances leave in a cost. The costates price a miss."""
    return _COST_FLOOR * max(1.0, abs(float(solution.cost)), largest_costate(solution) / 10)


def largest_costate(solution: Solution) -> float:
    return float(np.abs(solution.costates * scales_of(solution.problem).state).max())
