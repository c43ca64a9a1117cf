"""Choosing and refining the mesh."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from direct_methods.readout import read_in
from direct_methods.step_error import cell_errors
from ocp.core.method import MAX_MISS
from ocp.core.problem import Problem
from ocp.core.scales import scales_of, size_for
from ocp.core.solution import Solution
from ocp.runtime.arrays import Array
from ocp.runtime.compilation import compiled

SIZES = (256, 1024, 4096, 16384, 65536)
# The radians of the fastest motion that a cell may span, on the first mesh.
_CELL_PHASE = 0.5
# A protocol of many cells is slow for the most part, so with an exact step its cells may be longer.
_MANY_CELLS, _SLOW_CELL_PHASE = 3000, 1.3
# Away from a jump, each cell may be longer than its neighbour by this share.
_GRADING = 0.3
# A change of level between two cells that counts as a jump, relative to the largest.
_JUMP = 0.03
# An inexact step is taken to be of this order. Refining aims at this share of the allowed error.
_STEP_ORDER, _ERROR_SHARE, _MAX_SPLIT = 4, 0.03, 12
_MAX_REFINEMENTS = 12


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
    if (cells >= SIZES[-1] and refinements > 2) or refinements > _MAX_REFINEMENTS:
        return None
    levels = protocol.values.reshape(cells, -1) / np.reshape(problem.upper - problem.lower, -1)
    changes = np.abs(np.diff(levels, axis=0)).max(axis=1)
    marked = (changes > _JUMP * changes.max()) | (np.diff(solution.kinds) != 0)
    marked = np.concatenate([[True], marked, [True]])
    beside = np.maximum(np.append(shares[0], shares), np.append(shares, shares[-1]))

    phase = scales_of(problem).rates[1] * protocol.duration
    longest = _longest(problem, phase) / 2 ** (refinements // 2)
    smallest = np.maximum(np.minimum(beside[marked] / 4, longest), 1e-3 * longest)
    if problem.system.exact_step:
        return _graded(fractions[marked], smallest, longest, None, at_least=cells)
    # With an inexact step no cell may grow, or an error that was refined away would come back.
    wanted = shares / _splits(solution)
    if solution.status.solved:
        wanted[marked[:-1]] = np.minimum(wanted[marked[:-1]], smallest[:-1])
        wanted[marked[1:]] = np.minimum(wanted[marked[1:]], smallest[1:])
        wanted = np.minimum(wanted, longest)
    return _filled(
        fractions,
        np.minimum(np.append(wanted[0], wanted), np.append(wanted, wanted[-1])),
        None,
        cells,
    )


def _splits(solution: Solution) -> Float[Array, " cells"]:
    """Into how many parts to cut each cell, so that the step's errors come out equal, and their
    sum well under the limit."""
    errors = np.nan_to_num(_step_errors(replace(solution, evidence={})), nan=np.inf).clip(0, 1)
    errors *= min(1.0, solution.evidence.get("step_error", np.inf) / (errors.sum() + 1e-300))
    roots = errors ** (1 / (_STEP_ORDER + 1))
    factor = (roots.sum() / (_ERROR_SHARE * MAX_MISS)) ** (1 / _STEP_ORDER)
    return np.clip(factor * roots, 1, _MAX_SPLIT)


@compiled
def _step_errors(solution: Solution) -> Float[Array, " cells"]:
    return cell_errors(*read_in(solution)).max(axis=1)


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
    return _filled(x, sizes, cells, at_least)


def _filled(
    x: Float[Array, " points"], sizes: Float[Array, " points"], cells: int | None, at_least: int
) -> Float[Array, " cells+1"]:
    """Cells of at most these sizes at `x`, graded between them, and scaled to fill a mesh size."""
    rising = np.minimum.accumulate(sizes - _GRADING * x) + _GRADING * x
    falling = np.minimum.accumulate((sizes + _GRADING * x)[::-1])[::-1] - _GRADING * x
    density = 1 / np.minimum(rising, falling)
    count = np.append(0, np.cumsum(np.diff(x) * (density[1:] + density[:-1]) / 2))
    cells = cells or size_for(max(0.9 * count[-1], at_least), SIZES)
    return np.interp(np.linspace(0, count[-1], cells + 1), count, x)
