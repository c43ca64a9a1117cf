"""A cheap global search for the least time, over the switching times of bang-bang controls.

With wide bounds the best protocol can sit in a basin that one smooth start in a hundred finds.
A few switching times are so much cheaper than a mesh that hundreds of starts cost as much as
a few solves. The best of them have their switching times solved for, and become guesses
for the interior-point method.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from direct_methods.bang_bang import Bangs, as_solution
from direct_methods.bangs import rhythmic, scattered
from direct_methods.party import SCOUTS, Lengths, Party, at_switches
from direct_methods.scout_descent import Descent, descend
from direct_methods.switching import retimed
from ocp.core.problem import Problem, has_exact_step
from ocp.core.scales import Scales, scales_of
from ocp.core.solution import UPPER, Solution
from ocp.core.statement import Scalar
from ocp.core.user_system import Clocked, FunctionSystem
from ocp.runtime.arrays import Array

_KEPT, _UNLIKE, _RIVALS, _LONGER = 5, 14, 3, 1.15
_CLOSE, _MANY = 0.03, 0.1  # relative to the best duration, and a share of the scouts
_EXACT_CALLS = 4  # of `SCOUTS` each, where an exact step makes them cheap
_ROUNDS = 3, 6  # at least, and at most while each finds a better time
_BRIEF = 0.02  # radians, under which a bang is no part of a shape
_SAME_DURATION = 2e-3
_ARCS_TO_SPARE = 0.75
_ARC_PHASE = 4.0  # radians, about the most that a bang in resonance lasts


def applies(problem: Problem) -> bool:
    """A built-in system whose step is not exact has good starts of its own. And over many turns,
    the scouts' few arcs end too far from any optimum to be worth following."""
    if not problem.least_time:
        return False
    side, system = problem.side_conditions, problem.system
    simple = side.is_plain and not side.stiff and np.ndim(problem.lower) == 0
    if simple and has_exact_step(problem):
        return bool(scales_of(problem).phase < _ARC_PHASE * len(Party.of(problem).kinds))
    return simple and isinstance(system, FunctionSystem | Clocked)


class Scouted(NamedTuple):
    """Rough bang-bang solutions, the shortest first, and the share of the scouts near the best."""

    guesses: list[Solution]
    share: float

    def suffice(self, problem: Problem, optima: list[Solution]) -> bool:
        """Given the optima that the guesses led to. Cold starts can do better where the scouts have
        run short of arcs, where few found the best, or where roots lie close together. Against
        scouts that work from both ends, they are too slow for all but the first."""
        solved = [optimum for optimum in optima if optimum.status.solved]
        arcs = len(Party.of(problem).kinds)
        if min((len(x.arcs) for x in solved), default=arcs) > _ARCS_TO_SPARE * arcs:
            return False
        gaps = np.array([x.cost for x in solved]) / min(float(x.cost) for x in solved) - 1
        crowded = ((gaps > _SAME_DURATION) & (gaps < _CLOSE)).any()
        return problem.system.reversible or bool(self.share >= _MANY and not crowded)


def scout(problem: Problem, scales: Scales) -> Scouted:
    kinds, _, two_sided = Party.of(problem)
    rng = np.random.default_rng(0)
    reach = 1 / np.maximum(scales.rates[kinds + 1], 0.7 * scales.rates[1])
    if two_sided:
        ends = _in_rounds(problem, rng, reach, scales.duration)
    else:
        calls = _EXACT_CALLS if has_exact_step(problem) else 1
        firsts = np.split(scattered(rng, calls * SCOUTS, reach, scales.duration), calls)
        ends = _together([descend(problem, first.T, reach) for first in firsts])
    found = _best_of(problem, ends, reach)
    if has_exact_step(problem):
        each = (retimed(problem, bangs, reach.min(), len(kinds)) for bangs in found)
        found = sorted(filter(None, each), key=lambda bangs: bangs.lengths.sum()) or found[:1]
    kept: list[Bangs] = []
    for bangs in found:
        if not kept or bangs.lengths.sum() > kept[-1].lengths.sum() * (1 + _SAME_DURATION):
            kept.append(bangs)
    guesses = [as_solution(problem, bangs, len(kinds) + 2) for bangs in kept[:_KEPT]]
    return Scouted(guesses, float(np.mean(ends.durations < (1 + _CLOSE) * ends.durations.min())))


def _best_of(problem: Problem, ends: Descent, reach: Float[Array, " arcs"]) -> list[Bangs]:
    """The fastest scouts that are unlike one another, and then a few that take clearly longer, and
    may lie by other roots."""
    on_upper, durations = Party.of(problem).kinds == UPPER, ends.durations
    shapes, left = _shapes(on_upper, ends.lengths, reach), (durations > 0) & (durations < np.inf)
    unlike, wanted = durations < _LONGER * durations.min(where=left, initial=np.inf), left
    picked: list[int] = []
    while len(picked) < _UNLIKE + _RIVALS and wanted.any():
        picked.append(last := int(np.where(wanted, durations, np.inf).argmin()))
        unlike &= (np.abs(shapes - shapes[:, [last]]).max(axis=0) >= 1) & (len(picked) < _UNLIKE)
        wanted = left & (unlike | (durations > _LONGER * durations[last]))
    columns = np.resize(np.array(picked, int), _UNLIKE + _RIVALS)
    lengths = ends.lengths[:, columns]
    paths = at_switches(problem, lengths, ends.multiplier[:, columns])
    return [Bangs(on_upper, *(x[..., i] for x in (lengths, *paths))) for i in range(len(picked))]


@np.errstate(all="ignore")  # A scout that has not arrived may hold anything.
def _shapes(
    on_upper: Bool[Array, " arcs"], lengths: Lengths, reach: Float[Array, " arcs"]
) -> Float[Array, "1+arcs scouts"]:
    """The first bound, and the time of each switch in radians, padded with a time far off."""
    lasts = lengths >= np.minimum(_BRIEF * reach.min(), lengths.max(axis=0))
    latest = np.maximum.accumulate(np.where(lasts, np.arange(len(lasts))[:, None], 0))
    bounds = on_upper[np.maximum(latest, lasts.argmax(axis=0))]
    times = np.cumsum(lengths, axis=0)[:-1] / reach.mean()
    return np.vstack([bounds[0], np.sort(np.where(bounds[1:] != bounds[:-1], times, 1e300), 0)])


def _in_rounds(
    problem: Problem, rng: np.random.Generator, reach: Float[Array, " arcs"], duration: Scalar
) -> Descent:
    """Later rounds last about as long as the best so far, and half of each keeps its rhythm."""
    count, middle = SCOUTS, len(reach) // 2
    rounds: list[Descent] = []
    durations, best = duration * 2 ** rng.uniform(-0.7, 1.7, count), None
    improved = False
    while len(rounds) < _ROUNDS[0] or (improved and len(rounds) < _ROUNDS[1]):
        beats = rng.uniform([2.5, 0.5], 4.5, (count, 2)) * reach[:2]
        if best is not None:
            durations = best.sum() * rng.uniform(0.6, 1.1, count)
            kept = (best**2).sum(axis=0) / (best.sum(axis=0) + 1e-300)
            beats[::2] = kept * rng.uniform(0.8, 1.2, beats[::2].shape)
        rounds.append(descend(problem, rhythmic(rng, beats, durations, middle).T, reach))
        ends = _together(rounds)
        if np.isfinite(ends.durations).any():
            improved = best is None or ends.durations.min() < (1 - _SAME_DURATION) * best.sum()
            best = ends.lengths[:, np.argmin(ends.durations)].reshape(-1, 2)
    return ends


def _together(calls: list[Descent]) -> Descent:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *calls)
