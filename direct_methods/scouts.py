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
from direct_methods.scout_descent import Descent, Party, at_switches, descend
from direct_methods.switching import retimed
from ocp.core.problem import Problem, has_exact_step
from ocp.core.scales import Scales, scales_of
from ocp.core.solution import UPPER, Solution
from ocp.core.statement import Scalar
from ocp.core.user_system import Clocked, FunctionSystem
from ocp.runtime.arrays import Array

_KEPT, _UNLIKE, _RIVALS, _LONGER = 5, 14, 3, 1.15
_CLOSE, _MANY = 0.03, 0.1  # relative to the best duration, and a share of the scouts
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
    count, kinds, _, ahead = Party.of(problem)
    rng = np.random.default_rng(0)
    reach = 1 / np.maximum(scales.rates[kinds + 1], 0.7 * scales.rates[1])
    if ahead == len(kinds):
        ends = descend(problem, scattered(rng, count, reach, scales.duration).T, reach)
    else:
        ends = _in_rounds(problem, rng, reach, scales.duration)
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
    shapes: list[Float[Array, " switches+1"]] = []
    picked: list[int] = []
    for index in np.argsort(durations):
        if len(picked) == _UNLIKE + _RIVALS or not 0 < durations[index] < np.inf:
            break
        longer = not picked or durations[index] > _LONGER * durations[picked[-1]]
        if longer or (len(picked) < _UNLIKE and durations[index] < _LONGER * durations[picked[0]]):
            shape = _shape(on_upper, ends.lengths[:, index], reach)
            if longer or all(len(x) != len(shape) or np.abs(x - shape).max() >= 1 for x in shapes):
                picked.append(index)
                shapes.append(shape)
    columns = ((ends.lengths[:, i], ends.multiplier[:, i]) for i in picked)
    return [Bangs(on_upper, x[0], *at_switches(problem, *x)) for x in columns]


def _shape(
    on_upper: Bool[Array, " arcs"], lengths: Float[Array, " arcs"], reach: Float[Array, " arcs"]
) -> Float[Array, " switches+1"]:
    """The first bound, and the time of each switch in radians."""
    kept = np.flatnonzero(lengths >= min(_BRIEF * reach.min(), lengths.max()))
    switches = kept[1:][on_upper[kept[1:]] != on_upper[kept[:-1]]]
    return np.append(on_upper[kept[0]], np.cumsum(lengths)[switches - 1] / reach.mean())


def _in_rounds(
    problem: Problem, rng: np.random.Generator, reach: Float[Array, " arcs"], duration: Scalar
) -> Descent:
    """Later rounds last about as long as the best so far, and half of each keeps its rhythm."""
    count, _, _, middle = Party.of(problem)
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
        ends = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *rounds)
        if np.isfinite(ends.durations).any():
            improved = best is None or ends.durations.min() < (1 - _SAME_DURATION) * best.sum()
            best = ends.lengths[:, np.argmin(ends.durations)].reshape(-1, 2)
    return ends
