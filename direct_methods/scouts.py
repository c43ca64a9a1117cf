"""A cheap global search for the least time, over the switching times of bang-bang controls.

With wide bounds the best protocol can sit in a basin that one smooth start in a hundred finds.
A few switching times are so much cheaper than a mesh that hundreds of starts cost as much as
a few solves. The best of them become guesses for the interior-point method.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from direct_methods.rollout import rollout
from direct_methods.transcription import Transcription
from ocp.core.problem import Problem, has_exact_step
from ocp.core.protocol import Protocol
from ocp.core.scales import Scales
from ocp.core.solution import LOWER, UPPER, Solution
from ocp.core.statement import Scalar, Sizes, State
from ocp.core.status import Reason, Status
from ocp.core.user_system import Clocked, FunctionSystem
from ocp.runtime.arrays import Array, inverse, product
from ocp.runtime.compilation import compiled

_KEPT = 5
# The weight on the squared miss rises through these values, one an iteration.
_STIFFNESS = np.geomspace(3, 3e3, 120)
_ARRIVED, _TRUSTED = 5e-3, 0.1
_SAME_DURATION = 2e-3
_PIECES_PER_ARC = 32


class _Party(NamedTuple):
    """The scouts, the arcs of each (any of which may vanish), and the steps of an arc."""

    size: int
    kinds: Int[Array, " arcs"]
    parts: int

    @classmethod
    def of(cls, problem: Problem) -> "_Party":
        """An exact step takes a whole arc at once."""
        count, arcs, parts = (512, 16, 1) if has_exact_step(problem) else (128, 6, 32)
        return cls(count, np.resize([UPPER, LOWER], arcs), parts)


class _Descent(NamedTuple):
    lengths: Float[Array, " arcs"]
    gap: State
    jacobian: Float[Array, "state arcs"]
    multiplier: State


def applies(problem: Problem) -> bool:
    """A built-in system whose step is not exact has good starts of its own."""
    if not problem.least_time:
        return False
    side, system = problem.side_conditions, problem.system
    simple = side.is_plain and not side.stiff and np.ndim(problem.lower) == 0
    wanted = has_exact_step(problem) or isinstance(system, FunctionSystem | Clocked)
    return simple and wanted


def scout(problem: Problem, scales: Scales) -> list[Solution]:
    """Rough bang-bang solutions, the shortest first."""
    count, kinds, _ = _Party.of(problem)
    rng, arcs = np.random.default_rng(0), np.arange(len(kinds))
    # Each arc lasts up to five radians, and one takes up what is left of a plausible duration.
    reach = 1 / np.maximum(scales.rates[kinds + 1], 0.7 * scales.rates[1])
    lengths = rng.uniform(0, 1, (count, len(arcs))) * rng.uniform(1, 5, (count, 1)) * reach
    first, past = rng.integers(0, 2, count), rng.integers(3, len(arcs) + 1, count)
    lengths *= (arcs >= first[:, None]) & (arcs < past[:, None])
    rest = scales.duration * 2 ** rng.uniform(-1, 1, count) - lengths.sum(axis=1)
    lengths[np.arange(count), rng.integers(first, past)] += np.maximum(rest, 0)

    ends = _descend(problem, lengths.T, reach)
    durations = np.where(np.abs(ends.gap).max(axis=0) < _ARRIVED, ends.lengths.sum(axis=0), np.inf)
    kept: list[int] = []
    for index in np.argsort(durations):
        if len(kept) == _KEPT or not 0 < durations[index] < np.inf:
            break
        if not kept or durations[index] > durations[kept[-1]] * (1 + _SAME_DURATION):
            kept.append(index)
    return [_as_guess(problem, ends.lengths[:, i], ends.multiplier[:, i]) for i in kept]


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

    def gap_of(lengths: Float[Array, " arcs"], parts: int = party.parts) -> tuple[State, State]:
        final = rollout(
            problem, *(jnp.repeat(x, parts) for x in (_controls(problem), lengths / parts))
        )[0][-1]
        return (jnp.where(jnp.array(problem.fixed), (final - problem.target) / scale, 0.0),) * 2

    def one(first: Float[Array, " arcs"]) -> _Descent:
        unit = first.sum()

        def iterate(carry: tuple[_Descent, Array, Scalar], stiffness: Scalar) -> tuple[tuple, None]:
            old, trial, radius = carry
            jacobian, gap = jax.jacrev(gap_of, has_aux=True)(trial)
            gain = (old.lengths - trial).sum() / unit + stiffness * (old.gap**2 - gap**2).sum() / 2
            new = _Descent(trial, gap, jacobian, old.multiplier)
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

        far = _Descent(first, jnp.full_like(scale, 1e30), still.T, still[0])
        end = jax.lax.scan(iterate, (far, first, jnp.asarray(0.05)), _STIFFNESS)[0][0]
        if party.parts == 1:
            return end
        # A scout may have found a short cut that is only its steps' error.
        error = jnp.abs(gap_of(end.lengths, 4 * party.parts)[0] - end.gap).max()
        return end._replace(gap=jnp.where(error < _TRUSTED, end.gap, jnp.inf))

    return jax.vmap(one, in_axes=-1, out_axes=-1)(lengths)


def _as_guess(problem: Problem, lengths: Float[Array, " arcs"], multiplier: State) -> Solution:
    pieces = np.repeat(lengths / _PIECES_PER_ARC, _PIECES_PER_ARC)
    controls, states, costates = _sample(problem, pieces, multiplier)
    edges = np.append(0.0, np.cumsum(pieces))
    return Solution(
        problem=problem,
        status=Status(Reason.no_convergence),
        cost=edges[-1],
        protocol=Protocol(edges, controls[:, None]),
        states=np.vstack([problem.initial, states]),
        costates=np.vstack([costates, -multiplier]),
        kinds=np.repeat(_Party.of(problem).kinds, _PIECES_PER_ARC),
        junctions=edges[1:-1],
        hamiltonian=np.zeros(()),
        evidence={"residual": np.asarray(_ARRIVED)},
    )


@compiled
def _sample(
    problem: Problem, pieces: Float[Array, " pieces"], multiplier: State
) -> tuple[Float[Array, " pieces"], Float[Array, "pieces state"], Float[Array, "pieces state"]]:
    controls = jnp.repeat(_controls(problem), _PIECES_PER_ARC)
    still = jnp.zeros((len(pieces), len(multiplier)))
    states, back = jax.vjp(lambda nudges: rollout(problem, controls, pieces, nudges)[0], still)
    return controls, states, back(still.at[-1].set(-multiplier))[0]
