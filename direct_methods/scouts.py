"""A cheap global search for the least time, over the switching times of bang-bang controls.

With wide bounds the best protocol can sit in a basin that one smooth start in a hundred finds.
A few switching times are so much cheaper than a mesh that hundreds of starts cost as much as
a few solves. The best of each pattern of bangs has its switching times solved for, and becomes a
guess for the interior-point method.

A protocol that squeezes hard must undo that by the end, and its miss is then too wild a function of
its first switches to descend on. So where the system allows, its second half is followed back from
the target, and the gap in the middle is closed instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from direct_methods.bangs import rhythmic, scattered
from direct_methods.rollout import rollout
from direct_methods.switching import Bangs, retimed
from direct_methods.transcription import Transcription
from ocp.core.problem import Problem, has_exact_step
from ocp.core.protocol import Protocol
from ocp.core.scales import Scales, scales_of
from ocp.core.solution import LOWER, UPPER, Solution
from ocp.core.statement import Scalar, Sizes, State
from ocp.core.status import Reason, Status
from ocp.core.user_system import Clocked, FunctionSystem
from ocp.runtime.arrays import Array, inverse, product
from ocp.runtime.compilation import compiled

_KEPT, _PATTERNS, _RIVALS, _LONGER = 5, 6, 3, 1.1
_ROUNDS = 3, 6  # at least, and at most while each finds a better time
# The weight on the squared miss rises through these values, one an iteration.
_STIFFNESS = 3, 3e3
# The iterations, and the miss that counts as arrival: by whether `retimed` will finish the job.
_DESCENTS = {False: (120, 5e-3), True: (50, 2e-2)}
_TRUSTED = 0.1
_BRIEF = 0.02  # radians, under which a bang is no part of a pattern
_SAME_DURATION = 2e-3
_PIECES_PER_ARC = 32
_TURNS = np.mgrid[:6, :4].reshape(2, -1).T  # radians added to the two arcs in the middle
_ARCS_TO_SPARE = 0.75
_ARC_PHASE = 4.0  # radians, about the most that a bang in resonance lasts


class _Party(NamedTuple):
    """The scouts, the arcs of each (any of which may vanish), the steps of an arc, and how many
    arcs are followed from the start. The rest are followed back from the target."""

    size: int
    kinds: Int[Array, " arcs"]
    parts: int
    ahead: int

    @classmethod
    def of(cls, problem: Problem) -> "_Party":
        """An exact step takes a whole arc at once."""
        count, arcs, parts = (512, 16, 1) if has_exact_step(problem) else (128, 6, 32)
        if problem.system.reversible:
            return cls(count // 4, np.resize([UPPER, LOWER], 2 * arcs), parts, arcs)
        return cls(count, np.resize([UPPER, LOWER], arcs), parts, arcs)


class _Descent(NamedTuple):
    lengths: Float[Array, " arcs"]
    gap: State
    jacobian: Float[Array, "state arcs"]
    multiplier: State
    durations: Scalar  # infinite if it has not arrived


def applies(problem: Problem) -> bool:
    """A built-in system whose step is not exact has good starts of its own. And over many turns,
    the scouts' few arcs end too far from any optimum to be worth following."""
    if not problem.least_time:
        return False
    side, system = problem.side_conditions, problem.system
    simple = side.is_plain and not side.stiff and np.ndim(problem.lower) == 0
    if simple and has_exact_step(problem):
        return bool(scales_of(problem).phase < _ARC_PHASE * len(_Party.of(problem).kinds))
    return simple and isinstance(system, FunctionSystem | Clocked)


def suffice(problem: Problem, optima: list[Solution]) -> bool:
    """Cold starts are slow and find less than scouts do, unless those have run short of arcs."""
    counts = [len(optimum.arcs) for optimum in optima if optimum.status.solved]
    arcs = len(_Party.of(problem).kinds)
    return min(counts, default=arcs) <= _ARCS_TO_SPARE * arcs


def scout(problem: Problem, scales: Scales) -> list[Solution]:
    """Rough bang-bang solutions, the shortest first."""
    count, kinds, _, ahead = _Party.of(problem)
    rng = np.random.default_rng(0)
    reach = 1 / np.maximum(scales.rates[kinds + 1], 0.7 * scales.rates[1])
    if ahead == len(kinds):
        ends = _descend(problem, scattered(rng, count, reach, scales.duration).T, reach)
    else:
        ends = _in_rounds(problem, rng, reach, scales.duration)
    found = _best_of(problem, ends, reach.min())
    if has_exact_step(problem):
        each = (retimed(problem, bangs, reach.min(), len(kinds)) for bangs in found)
        found = sorted(filter(None, each), key=lambda bangs: bangs.lengths.sum()) or found[:1]
    kept: list[Bangs] = []
    for bangs in found:
        if not kept or bangs.lengths.sum() > kept[-1].lengths.sum() * (1 + _SAME_DURATION):
            kept.append(bangs)
    return [_as_guess(problem, bangs) for bangs in kept[:_KEPT]]


def _best_of(problem: Problem, ends: _Descent, radian: Scalar) -> list[Bangs]:
    """The fastest scout of each of the fastest patterns, and then a few that take clearly longer,
    which may lie by other roots."""
    on_upper, durations = _Party.of(problem).kinds == UPPER, ends.durations
    patterns: set[tuple[int, int]] = set()
    picked: list[int] = []
    for index in np.argsort(durations):
        if len(picked) == _PATTERNS + _RIVALS or not 0 < durations[index] < np.inf:
            break
        longer = not picked or durations[index] > _LONGER * durations[picked[-1]]
        if longer or len(picked) < _PATTERNS:
            pattern = _pattern(on_upper, ends.lengths[:, index] / radian)
            picked += [index] * bool(longer or pattern not in patterns)
            patterns.add(pattern)
    columns = ((ends.lengths[:, i], ends.multiplier[:, i]) for i in picked)
    return [Bangs(on_upper, x[0], *_at_switches(problem, *x)) for x in columns]


def _pattern(on_upper: Bool[Array, " arcs"], radians: Float[Array, " arcs"]) -> tuple[int, int]:
    """The first bound, and the number of switches."""
    bounds = on_upper[radians > _BRIEF]
    return bounds[:1].sum(), np.count_nonzero(bounds[1:] != bounds[:-1])


def _in_rounds(
    problem: Problem, rng: np.random.Generator, reach: Float[Array, " arcs"], duration: Scalar
) -> _Descent:
    """Later rounds last about as long as the best so far, and half of each keeps its rhythm."""
    count, _, _, middle = _Party.of(problem)
    rounds: list[_Descent] = []
    durations, best = duration * 2 ** rng.uniform(-0.7, 1.7, count), None
    improved = False
    while len(rounds) < _ROUNDS[0] or (improved and len(rounds) < _ROUNDS[1]):
        beats = rng.uniform([2.5, 0.5], 4.5, (count, 2)) * reach[:2]
        if best is not None:
            durations = best.sum() * rng.uniform(0.6, 1.1, count)
            kept = (best**2).sum(axis=0) / (best.sum(axis=0) + 1e-300)
            beats[::2] = kept * rng.uniform(0.8, 1.2, beats[::2].shape)
        rounds.append(_descend(problem, rhythmic(rng, beats, durations, middle).T, reach))
        ends = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *rounds)
        if np.isfinite(ends.durations).any():
            improved = best is None or ends.durations.min() < (1 - _SAME_DURATION) * best.sum()
            best = ends.lengths[:, np.argmin(ends.durations)].reshape(-1, 2)
    return ends


def _walks(
    problem: Problem,
    pieces: Float[Array, " pieces"],
    nudges: Float[Array, "pieces state"] | None = None,
) -> tuple[Float[Array, "ahead+1 state"], Float[Array, "behind+1 state"]]:
    """The states from the start, and those that lead to the target. Each arc is in equal pieces."""
    party = _Party.of(problem)
    parts = len(pieces) // len(party.kinds)
    controls = jnp.repeat(_controls(problem), parts)
    nudges = jnp.zeros((len(pieces), len(problem.fixed))) if nudges is None else nudges

    def walk(start: State, controls: Array, lengths: Array, nudges: Array) -> Array:
        return jnp.vstack([start, rollout(problem, controls, lengths, nudges, start)[0]])

    if party.ahead == len(party.kinds):
        return walk(problem.initial, controls, pieces, nudges), problem.target[None]
    halves = [
        jnp.stack([first, sign * second[::-1]])
        for sign, (first, second) in zip(
            (1, -1, 1), (jnp.split(x, 2) for x in (controls, pieces, nudges)), strict=True
        )
    ]
    ahead, behind = jax.vmap(walk)(jnp.stack([problem.initial, problem.target]), *halves)
    return ahead, behind[::-1]


def _controls(problem: Problem) -> Float[Array, " arcs"]:
    return jnp.where(_Party.of(problem).kinds == UPPER, problem.upper, problem.lower)


@compiled
def _descend(
    problem: Problem, lengths: Float[Array, "arcs scouts"], reach: Float[Array, " arcs"]
) -> _Descent:
    """Levenberg–Marquardt on the duration plus a weighted squared miss, for every scout."""
    mesh = Transcription(problem, jnp.zeros(2), Sizes(problem.system.state_scale(problem), 1.0))
    scale, party = mesh.scale * mesh.journey, _Party.of(problem)
    still = jnp.zeros((len(reach), len(scale)))
    iterations, arrived = _DESCENTS[has_exact_step(problem)]

    def gap_of(lengths: Float[Array, " arcs"], parts: int = party.parts) -> tuple[State, State]:
        ahead, behind = _walks(problem, jnp.repeat(lengths / parts, parts))
        return (jnp.where(jnp.array(problem.fixed), (ahead[-1] - behind[0]) / scale, 0.0),) * 2

    def one(first: Float[Array, " arcs"]) -> _Descent:
        if party.ahead < len(first):
            # The two halves must meet in phase, and no descent finds that from the wrong side.
            turns = jnp.tile(first, (len(_TURNS), 1))
            middle = slice(party.ahead - 1, party.ahead + 1)
            turns = turns.at[:, middle].add(_TURNS * reach[None, middle])
            misfits = (jax.vmap(gap_of)(turns)[0] ** 2).sum(axis=1)
            first = turns[jnp.nanargmin(misfits)]
        unit = first.sum()

        def iterate(carry: tuple[_Descent, Array, Scalar], stiffness: Scalar) -> tuple[tuple, None]:
            old, trial, radius = carry
            jacobian, gap = jax.jacrev(gap_of, has_aux=True)(trial)
            gain = (old.lengths - trial).sum() / unit + stiffness * (old.gap**2 - gap**2).sum() / 2
            new = old._replace(lengths=trial, gap=gap, jacobian=jacobian)
            now = jax.tree.map(lambda a, b: jnp.where(gain > 0, a, b), new, old)
            radius = radius * jnp.where(gain > 0, 2.0, 0.25)
            # Short arcs move in proportion to their length, so that they can reach zero gently.
            metric = (
                radius * unit * jnp.minimum(now.lengths + 0.01 * reach, reach + 0.1 * now.lengths)
            )
            weighted = now.jacobian * metric[None, :]
            normal = product(weighted, now.jacobian.T) + jnp.eye(len(gap)) / stiffness
            pull = product(inverse(normal), (now.gap - weighted.sum(axis=1) / unit)[:, None])[:, 0]
            step = -metric / unit - (weighted * pull[:, None]).sum(axis=0)
            trial = jnp.maximum(now.lengths + step, 0.0)
            return (now._replace(multiplier=pull * unit / scale), trial, radius), None

        far = _Descent(first, jnp.full_like(scale, 1e30), still.T, still[0], unit)
        weights = np.geomspace(*_STIFFNESS, iterations)
        end = jax.lax.scan(iterate, (far, first, jnp.asarray(0.05)), weights)[0][0]
        there = jnp.abs(end.gap).max() < arrived
        if party.parts > 1:  # A scout may have found a short cut that is only its steps' error.
            there &= jnp.abs(gap_of(end.lengths, 4 * party.parts)[0] - end.gap).max() < _TRUSTED
        return end._replace(durations=jnp.where(there, end.lengths.sum(), jnp.inf))

    return jax.vmap(one, in_axes=-1, out_axes=-1)(lengths)


@compiled
def _at_switches(
    problem: Problem, lengths: Float[Array, " arcs"], multiplier: State
) -> tuple[Float[Array, "arcs+1 state"], Float[Array, "arcs+1 state"]]:
    """A scout's states and costates."""
    parts = _Party.of(problem).parts
    pieces = jnp.repeat(lengths / parts, parts)
    still = jnp.zeros((len(pieces), len(multiplier)))
    (ahead, behind), back = jax.vjp(lambda nudges: _walks(problem, pieces, nudges), still)
    (pulls,) = back(((0 * ahead).at[-1].set(-multiplier), (0 * behind).at[0].set(-multiplier)))
    costates = jnp.insert(pulls, len(ahead) - 1, -multiplier, axis=0)
    return jnp.vstack([ahead, behind[1:]])[::parts], costates[::parts]


def _as_guess(problem: Problem, bangs: Bangs) -> Solution:
    bangs = bangs.padded(len(_Party.of(problem).kinds) + 3)
    pieces = np.repeat(bangs.lengths / _PIECES_PER_ARC, _PIECES_PER_ARC)
    on_upper: Array = np.repeat(bangs.on_upper, _PIECES_PER_ARC)
    edges = np.append(0.0, np.cumsum(pieces))
    states, costates = _within(problem, bangs)
    controls: Array = np.where(on_upper, problem.upper, problem.lower)
    return Solution(
        problem=problem,
        status=Status(Reason.no_convergence),
        cost=edges[-1],
        protocol=Protocol(edges, controls[:, None]),
        states=np.vstack([*states, bangs.states[-1]]),
        costates=np.vstack([bangs.costates[0], *costates]),
        kinds=np.where(on_upper, UPPER, LOWER),
        junctions=edges[1:-1],
        hamiltonian=np.zeros(()),
        evidence={"residual": np.asarray(_TRUSTED)},
    )


@compiled
def _within(
    problem: Problem, bangs: Bangs
) -> tuple[Float[Array, "arcs pieces state"], Float[Array, "arcs pieces state"]]:
    """The state before each piece of each bang, and the costate after it."""

    def one(on_upper: Array, length: Scalar, state: State, costate: State) -> tuple[Array, Array]:
        controls = jnp.full(_PIECES_PER_ARC, jnp.where(on_upper, problem.upper, problem.lower))
        pieces = jnp.full(_PIECES_PER_ARC, length / _PIECES_PER_ARC)
        still = jnp.zeros((_PIECES_PER_ARC, len(state)))
        ends, back = jax.vjp(lambda x: rollout(problem, controls, pieces, x, state)[0], still)
        (pulls,) = back(still.at[-1].set(costate))
        return jnp.vstack([state, ends[:-1]]), jnp.vstack([pulls[1:], costate])

    return jax.vmap(one)(*bangs[:2], bangs.states[:-1], bangs.costates[1:])
