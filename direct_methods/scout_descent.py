"""How scouts move: a penalty descent on the lengths of their bangs, all of them in one program.

A protocol that squeezes hard must undo that by the end, and its miss is then too wild a function of
its first switches to descend on. So where the system allows, its second half is followed back from
the target, and the gap in the middle is closed instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from direct_methods.rollout import rollout
from direct_methods.transcription import Transcription
from ocp.core.problem import Problem, has_exact_step
from ocp.core.solution import LOWER, UPPER
from ocp.core.statement import Scalar, Sizes, State
from ocp.runtime.arrays import Array, inverse, product
from ocp.runtime.compilation import compiled

# The weight on the squared miss rises through these values, one an iteration. With under half as
# many, about one problem in fifty loses its best root.
_STIFFNESS = np.geomspace(3, 3e3, 120)
_ARRIVED = {False: 5e-3, True: 2e-2}  # the largest miss, by whether `retimed` will remove it
_TRUSTED = 0.1
_TURNS = np.mgrid[:6, :4].reshape(2, -1).T  # radians added to the two arcs in the middle


class Party(NamedTuple):
    """The scouts, the arcs of each (any of which may vanish), the steps of an arc, and how many
    arcs are followed from the start. The rest are followed back from the target."""

    size: int
    kinds: Int[Array, " arcs"]
    parts: int
    ahead: int

    @classmethod
    def of(cls, problem: Problem) -> "Party":
        """An exact step takes a whole arc at once."""
        count, arcs, parts = (512, 16, 1) if has_exact_step(problem) else (128, 6, 32)
        if problem.system.reversible:
            return cls(count // 4, np.resize([UPPER, LOWER], 2 * arcs), parts, arcs)
        return cls(count, np.resize([UPPER, LOWER], arcs), parts, arcs)


class Descent(NamedTuple):
    lengths: Float[Array, " arcs"]
    gap: State
    jacobian: Float[Array, "state arcs"]
    multiplier: State
    durations: Scalar  # with the time that its miss is worth; infinite if it has not arrived


def _walks(
    problem: Problem,
    pieces: Float[Array, " pieces"],
    nudges: Float[Array, "pieces state"] | None = None,
) -> tuple[Float[Array, "ahead+1 state"], Float[Array, "behind+1 state"]]:
    """The states from the start, and those that lead to the target. Each arc is in equal pieces."""
    party = Party.of(problem)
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
    return jnp.where(Party.of(problem).kinds == UPPER, problem.upper, problem.lower)


@compiled
def descend(
    problem: Problem, lengths: Float[Array, "arcs scouts"], reach: Float[Array, " arcs"]
) -> Descent:
    """Levenberg–Marquardt on the duration plus a weighted squared miss, for every scout."""
    mesh = Transcription(problem, jnp.zeros(2), Sizes(problem.system.state_scale(problem), 1.0))
    scale, party = mesh.scale * mesh.journey, Party.of(problem)
    still = jnp.zeros((len(reach), len(scale)))

    def gap_of(lengths: Float[Array, " arcs"], parts: int = party.parts) -> tuple[State, State]:
        ahead, behind = _walks(problem, jnp.repeat(lengths / parts, parts))
        return (jnp.where(jnp.array(problem.fixed), (ahead[-1] - behind[0]) / scale, 0.0),) * 2

    def one(first: Float[Array, " arcs"]) -> Descent:
        if party.ahead < len(first):
            # The two halves must meet in phase, and no descent finds that from the wrong side.
            turns = jnp.tile(first, (len(_TURNS), 1))
            middle = slice(party.ahead - 1, party.ahead + 1)
            turns = turns.at[:, middle].add(_TURNS * reach[None, middle])
            misfits = (jax.vmap(gap_of)(turns)[0] ** 2).sum(axis=1)
            first = turns[jnp.nanargmin(misfits)]
        unit = first.sum()

        def iterate(carry: tuple[Descent, Array, Scalar], stiffness: Scalar) -> tuple[tuple, None]:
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

        far = Descent(first, jnp.full_like(scale, 1e30), still.T, still[0], unit)
        end = jax.lax.scan(iterate, (far, first, jnp.asarray(0.05)), _STIFFNESS)[0][0]
        there = jnp.abs(end.gap).max() < _ARRIVED[has_exact_step(problem)]
        if party.parts > 1:  # A scout may have found a short cut that is only its steps' error.
            there &= jnp.abs(gap_of(end.lengths, 4 * party.parts)[0] - end.gap).max() < _TRUSTED
        duration = end.lengths.sum() + jnp.abs(jnp.sum(end.multiplier * scale * end.gap))
        return end._replace(durations=jnp.where(there, duration, jnp.inf))

    return jax.vmap(one, in_axes=-1, out_axes=-1)(lengths)


@compiled
def at_switches(
    problem: Problem, lengths: Float[Array, " arcs"], multiplier: State
) -> tuple[Float[Array, "arcs+1 state"], Float[Array, "arcs+1 state"]]:
    """A scout's states and costates."""
    parts = Party.of(problem).parts
    pieces = jnp.repeat(lengths / parts, parts)
    still = jnp.zeros((len(pieces), len(multiplier)))
    (ahead, behind), back = jax.vjp(lambda nudges: _walks(problem, pieces, nudges), still)
    (pulls,) = back(((0 * ahead).at[-1].set(-multiplier), (0 * behind).at[0].set(-multiplier)))
    costates = jnp.insert(pulls, len(ahead) - 1, -multiplier, axis=0)
    return jnp.vstack([ahead, behind[1:]])[::parts], costates[::parts]
