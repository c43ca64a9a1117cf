"""Shooting's own start: a smoothed control law whose smoothing is worked off.

With a barrier on the control, the maximum of H is a smooth function of σ, so there are no arcs
to guess. Each pass shoots on that law and then moves the barrier's centre to the control that
it found. Springs hold the target and a free duration, and their anchors move likewise. This is
the proximal method of multipliers: each pass lowers the cost and starts close to its own root.
Merely shrinking a fixed barrier stalls at folds, which oscillating systems are full of.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ocp.core.accuracy import guessed_sizes
from ocp.core.arcs import label, read_arcs
from ocp.core.first_guess import first_guess
from ocp.core.guesses import resample
from ocp.core.problem import Problem
from ocp.core.protocol import SMOOTH_NODES, Protocol, piece_weights
from ocp.core.solution import LOWER, Found, Numbers, Solution
from ocp.core.statement import Scalar, State
from ocp.core.status import Reason
from ocp.core.system import Guess
from ocp.runtime.arrays import Array
from ocp.runtime.compilation import compiled
from pmp.conditions import Conditions, Node, Nodes
from pmp.ends import Ends, Prices
from pmp.evidence import multipliers_at
from pmp.frame import Frame
from pmp.hamiltonian import Law, Phase
from pmp.layout import Layout, conditions_of
from pmp.newton import newton
from pmp.scope import Controls, controls_of
from pmp.smooth_law import Smoothing

# Barriers and springs are relative to the guess's `stakes`.
_FIRST_BARRIER, _LEAST_BARRIER, _HOPELESS_BARRIER = 1.0, 1e-4, 1e5
_TARGET_SPRING, _DURATION_SPRING, _LEAST_STAKES = 15.0, 3.0, 0.01
# Above this barrier the control lags, so the target's anchor must move slowly or it oscillates.
_FOLLOWING_BARRIER = 0.05
# The barrier's centre keeps this far inside the box. A level beyond it is on the bound.
_EDGE = 2e-3
_NEWTON_TOLERANCE, _NEWTON_ITERATIONS = 1e-5, 6
_MAX_PASSES = 150
# The passes end once they change this little; above USABLE, a sketch is not worth shooting from.
_CALM, USABLE = 1e-3, 0.2


class _Springs(Ends):
    """The conditions at the end, as springs of this stiffness. `prices` anchors the boundary's."""

    stiffness: Scalar
    prices: Prices

    def missed(self, gap: State, costate: State) -> State:
        return gap + (costate - self.anchor) / self.stiffness

    def held(self, rows: Prices, prices: Prices) -> Prices:
        pull = self.prices + self.stiffness * rows
        return (jnp.where(self.active, pull, jnp.maximum(pull, 0.0)) - prices) / self.stiffness


class _Smoothed(Conditions):
    """The conditions of one arc under the smoothed law, with a spring on a free duration."""

    smoothing: Smoothing
    stretch: Scalar  # the spring's anchor

    @property
    def laws(self) -> Smoothing:
        return self.smoothing

    def final_hamiltonian(self, node: Node) -> Scalar:
        pull = self.smoothing.barrier[-1] * _DURATION_SPRING * (node[-1] / self.stretch - 1)
        return super().final_hamiltonian(node) - pull


class _Pass(NamedTuple):
    nodes: Nodes
    anchor: Node
    levels: Float[Array, "segments controls"]
    barrier: Scalar
    unrest: Scalar
    count: Int[Array, ""]


def sketch(problem: Problem, segments: int, start: int, bare: Solution | None) -> Solution:
    """A rough solution with its arcs, to shoot from, out of the system's guess or a `bare` one. Its
    `residual` is how much the last pass changed, and is infinite if none converged."""
    fractions = np.linspace(0, 1, segments + 1)
    given = None if bare is None else resample(bare, problem, fractions)
    return _sketch(problem, controls_of(problem), fractions, np.asarray(start), given).solution(
        problem
    )


@compiled
def _sketch(
    problem: Problem,
    controls: Controls,
    fractions: Float[Array, " nodes"],
    start: Int[Array, ""],
    given: Guess | None,
) -> Found:
    guess = first_guess(problem, fractions, start)
    if given is not None:
        guess = given._replace(costates=guess.costates, stakes=guess.stakes)
    sizes, side = guessed_sizes(problem, guess, fractions, solved=False), problem.side_conditions
    levels = jax.vmap(lambda u: jnp.ravel((u - problem.lower) / (problem.upper - problem.lower)))(
        guess.controls
    )
    laws, prices = Law(jnp.zeros(levels.shape, int), levels), np.zeros(len(sizes.ends))
    layout = Layout(laws, fractions * guess.duration, guess.states, guess.costates, prices)
    base, nodes = conditions_of(problem, layout, Frame.plain(problem, sizes, controls))
    h, width, stakes = base.hamiltonian, base.width, guess.stakes / sizes.cost
    inside = np.where(h.walls, [[_EDGE], [1 - _EDGE]], [[-np.inf], [np.inf]])[:, None]

    def squared_rate(phase: Phase, law: Smoothing) -> Scalar:
        """Of the fast mode that smoothing gives σ near a singular arc."""
        slopes = h.slopes(phase, law.centres)
        gains = jax.jvp(lambda x: law.levels(x, 0.0, h.walls), (slopes,), (jnp.ones_like(slopes),))[
            1
        ]
        on_bounds = Law(jnp.full(len(slopes), LOWER), law.centres)
        return jnp.max(h.singular_levels(phase, on_bounds)[1] * gains)

    def conditions_at(old: _Pass) -> _Smoothed:
        stiffness = (
            _TARGET_SPRING
            * jnp.maximum(stakes, _LEAST_STAKES)
            / jnp.sqrt(jnp.minimum(old.barrier, 1.0))
        )
        anchor, still = old.anchor[width // 2 : width], (base.ends.drift, base.ends.origin)
        anchors = (
            stiffness,
            old.anchor[len(old.anchor) - 2 - len(prices) : -2],
        )
        ends = _Springs(base.ends.active, base.ends.dependent, anchor, *still, *anchors)
        law = Smoothing(
            jnp.full(len(levels), old.barrier * stakes / base.unit), jnp.clip(old.levels, *inside)
        )
        return _Smoothed(h, ends, base.unit, laws, base.shares, base.brief, law, old.anchor[-1])

    def advance(old: _Pass) -> _Pass:
        conditions = conditions_at(old)
        root = newton(conditions, old.nodes, _NEWTON_TOLERANCE, _NEWTON_ITERATIONS)
        samples, (first, final) = (
            root.flows.samples,
            root.nodes[np.array([0, -1]), : width // 2] * h.scale[None],
        )
        levels = jax.vmap(jax.vmap(h.levels, (0, None)))(samples, conditions.laws)
        levels = jnp.sum(levels * piece_weights(SMOOTH_NODES)[None, :, None], axis=1)
        rates = jax.vmap(squared_rate)(samples[:, SMOOTH_NODES // 2], conditions.laws)
        stiff = (rates * conditions.lengths(root.nodes) ** 2).max()
        gap = problem.miss(final, h.scale) + side.end_violation(first, final, sizes)
        stretch = root.nodes[-1, -1] / old.nodes[-1, -1]
        unrest = (
            jnp.abs(levels - old.levels).mean()
            + gap
            + jnp.abs(root.nodes[-1, -1] - old.nodes[-1, -1])
        )
        ease = jnp.where(root.iterations <= 2, 0.4, jnp.where(root.iterations <= 4, 0.7, 1.0))
        barrier = jnp.maximum(old.barrier * jnp.clip(stiff, ease, 2.0), _LEAST_BARRIER)
        # A small change under a strong barrier says little.
        unrest = jnp.where(barrier < 0.8 * old.barrier, jnp.maximum(unrest, 2 * _CALM), unrest)
        good = root.converged & (jnp.abs(jnp.log(stretch)) < 0.5)
        trust = jnp.minimum(1.0, _FOLLOWING_BARRIER / old.barrier)
        anchor = (old.anchor + trust * (root.nodes[-1] - old.anchor)).at[-1].set(root.nodes[-1, -1])
        onward = _Pass(root.nodes, anchor, levels, barrier, unrest, old.count + 1)
        back = old._replace(barrier=3 * old.barrier, count=old.count + 1)
        return jax.tree.map(lambda a, b: jnp.where(good, a, b), onward, back)

    def unfinished(now: _Pass) -> Bool[Array, ""]:
        return (now.unrest > _CALM) & (now.count < _MAX_PASSES) & (now.barrier < _HOPELESS_BARRIER)

    first = _Pass(
        nodes,
        nodes[-1],
        levels,
        jnp.asarray(_FIRST_BARRIER),
        jnp.asarray(jnp.inf),
        jnp.zeros((), int),
    )
    return _found(base, jax.lax.while_loop(unfinished, advance, first))


def _found(base: Conditions, end: _Pass) -> Found:
    h, edges, zero = base.hamiltonian, end.nodes[:, -2] * base.unit, jnp.zeros(())
    labels = label(end.levels, _EDGE, h.walls[:, None])
    kinds, junctions = read_arcs(edges, end.levels[:, 0], labels[:, 0])
    states, costates = jax.vmap(h.split)(end.nodes[:, : base.width])
    protocol = Protocol(edges, jax.vmap(h.control)(Law(labels, end.levels).levels)[:, None])
    numbers = Numbers(
        zero + jnp.nan, protocol, states, costates, junctions, zero, multipliers_at(h, end.nodes)
    )
    return Found(numbers, kinds, jnp.asarray(int(Reason.no_convergence)), {"residual": end.unrest})
