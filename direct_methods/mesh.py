"""Choosing and refining the mesh."""

import numpy as np
from jaxtyping import Float

from ocp.core.method import MAX_MISS
from ocp.core.problem import Problem
from ocp.core.scales import scales_of, size_for
from ocp.core.solution import Solution
from ocp.runtime.arrays import Array

SIZES = (256, 1024, 4096, 16384, 65536)
# The radians of the fastest motion that a cell may span, on the first mesh.
_CELL_PHASE = 0.5
# A protocol of many cells is slow for the most part, so with an exact step its cells may be longer.
_MANY_CELLS, _SLOW_CELL_PHASE = 3000, 1.3
# Away from a jump, each cell may be longer than its neighbour by this share.
_GRADING = 0.3
# A change of level between two cells that counts as a jump, relative to the largest.
_JUMP = 0.03


def first_mesh(problem: Problem, guess: Solution | None) -> Float[Array, " cells+1"]:
    """Even cells, shrinking towards both ends, where a long protocol has its short bangs."""
    scales = scales_of(problem)
    duration = scales.duration if guess is None or problem.duration is not None else guess.duration
    rate = scales.rates[1]
    if problem.least_time:  # It is spent on the bounds, where the motion may be faster.
        rate = np.sqrt(rate * scales.rates.max())
    cells = size_for(1.1 / _longest(problem, rate * duration), SIZES)
    fractions = _graded(np.array([0.0, 1.0]), np.full(2, 0.25 / cells), 1 / cells, cells)
    if guess is not None and guess.problem.least_time and not problem.least_time:
        # With nodes on its switches the fastest protocol fits, however little time is to spare.
        for switch in guess.switching_times / guess.duration:
            fractions[1 + np.abs(fractions[1:-1] - switch).argmin()] = switch
    return fractions


def finer_mesh(solution: Solution, refinements: int) -> Float[Array, " cells+1"] | None:
    """Quarter the cells at each jump and switch. Every second time, halve all the others."""
    problem, protocol = solution.problem, solution.protocol
    fractions = protocol.edges / protocol.duration
    shares, cells = np.diff(fractions), len(fractions) - 1
    if cells >= SIZES[-1] and refinements > 2:
        return None
    levels = protocol.values.reshape(cells, -1) / np.reshape(problem.upper - problem.lower, -1)
    changes = np.abs(np.diff(levels, axis=0)).max(axis=1)
    marked = (changes > _JUMP * changes.max()) | (np.diff(solution.kinds) != 0)
    marked = np.concatenate([[True], marked, [True]])
    beside = np.maximum(np.append(shares[0], shares), np.append(shares, shares[-1]))

    phase = scales_of(problem).rates[1] * protocol.duration
    longest = _longest(problem, phase) / 2 ** (refinements // 2)
    if solution.evidence.get("step_error", 0.0) > MAX_MISS / 10:
        longest = min(longest, shares.max() / 2)
    smallest = np.maximum(np.minimum(beside[marked] / 4, longest), 1e-3 * longest)
    return _graded(fractions[marked], smallest, longest, None, at_least=cells)


def _longest(problem: Problem, phase: float) -> float:
    """The longest cell, as a share of the duration."""
    cells = max(128, phase / _CELL_PHASE)
    if problem.system.exact_step:
        cells = min(cells, max(_MANY_CELLS, phase / _SLOW_CELL_PHASE))
    return 1 / cells


def _graded(
    foci: Float[Array, " foci"],
    smallest: Float[Array, " foci"],
    longest: float,
    cells: int | None,
    at_least: int = 0,
) -> Float[Array, " cells+1"]:
    """Cells of size `smallest` at the foci, growing to `longest`, scaled to fill a mesh size."""
    offsets = np.append(0, np.geomspace(0.5, 1e4, 30))
    offsets = smallest[:, None] * np.concatenate([offsets, -offsets])[None, :]
    x = np.unique(np.clip(foci[:, None] + offsets, 0, 1))
    sizes = np.full(len(x), longest)
    sizes[np.searchsorted(x, foci)] = smallest
    rising = np.minimum.accumulate(sizes - _GRADING * x) + _GRADING * x
    falling = np.minimum.accumulate((sizes + _GRADING * x)[::-1])[::-1] - _GRADING * x
    density = 1 / np.minimum(rising, falling)
    count = np.append(0, np.cumsum(np.diff(x) * (density[1:] + density[:-1]) / 2))
    cells = cells or size_for(max(0.9 * count[-1], at_least), SIZES)
    return np.interp(np.linspace(0, count[-1], cells + 1), count, x)
