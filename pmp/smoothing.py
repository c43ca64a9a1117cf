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
from jaxtyping import Bool, Float, Int

from ocp.core.accuracy import guessed_sizes
from ocp.core.arcs import label, read_arcs
from ocp.core.problem import Problem
from ocp.core.protocol import SMOOTH_NODES, Protocol, piece_weights
from ocp.core.solution import Found, Numbers
from ocp.core.statement import Scalar, State
from ocp.core.status import Reason
from ocp.runtime.arrays import Array
from ocp.runtime.compilation import compiled
from pmp.conditions import Conditions, Node, Nodes
from pmp.frame import Frame
from pmp.hamiltonian import Phase, Smoothing, smoothed_level
from pmp.layout import Layout, conditions_of
from pmp.newton import newton

# Barriers and springs are relative to the guess's `stakes`.
_FIRST_BARRIER, _LEAST_BARRIER, _HOPELESS_BARRIER = 1.0, 1e-4, 1e5
_TARGET_SPRING, _DURATION_SPRING = 15.0, 3.0
# Above this barrier the control lags, so the target's anchor must move slowly or it oscillates.
_FOLLOWING_BARRIER = 0.05
# The barrier's centre keeps this far inside the box. A level beyond it is on the bound.
_EDGE = 2e-3
_NEWTON_TOLERANCE, _NEWTON_ITERATIONS = 1e-5, 6
_MAX_PASSES = 150
# The passes end once they change this little; above USABLE, a sketch is not worth shooting from.
_CALM, USABLE = 1e-3, 0.2


class Smoothed(Conditions):
    """The conditions of one arc under the smoothed law. `barrier` is relative to `stakes`."""

    barrier: Scalar
    stakes: Scalar
    centres: Float[Array, " segments"]
    anchor: Node

    @property
    def laws(self) -> Smoothing:
        strength = self.barrier * self.stakes / self.unit
        return Smoothing(jnp.full_like(self.centres, strength), self.centres)

    def missed(self, gap: State, costate: State) -> State:
        stiffness = (
            _TARGET_SPRING
            * jnp.maximum(self.stakes, 0.01)
            / jnp.sqrt(jnp.minimum(self.barrier, 1.0))
        )
        return gap + (costate - self.anchor[len(gap) : -2]) / stiffness

    def final_hamiltonian(self, node: Node) -> Scalar:
        h, law = self.hamiltonian, jax.tree.map(lambda x: x[-1], self.laws)
        level = jax.lax.stop_gradient(h.level(node[:-2], law))
        return h(node[:-2], h.control(level)) - law.barrier * _DURATION_SPRING * (
            node[-1] / self.anchor[-1] - 1
        )


class _Pass(NamedTuple):
    nodes: Nodes
    anchor: Node
    levels: Float[Array, " segments"]
    barrier: Scalar
    unrest: Scalar
    count: Int[Array, ""]


@compiled
def sketch(problem: Problem, fractions: Float[Array, " nodes"], start: Int[Array, ""]) -> Found:
    """A rough solution with its arcs, to shoot from. Its `residual` is how much the last pass
    changed, and is infinite if none converged."""
    guess = problem.system.guess(problem, fractions, start)
    kinds = jnp.zeros(len(fractions) - 1, int)
    layout = Layout(kinds, fractions * guess.duration, guess.states, guess.costates)
    sizes = guessed_sizes(problem, guess, fractions, solved=False)
    base, nodes = conditions_of(problem, layout, Frame.plain(sizes))
    h, (lower, upper) = base.hamiltonian, base.hamiltonian.bounds

    def squared_rate(phase: Phase, law: Smoothing) -> Scalar:
        """Of the fast mode that smoothing gives σ near a singular arc."""
        gain = jax.grad(smoothed_level)(h.switching(phase) / law.barrier, law.centre)
        return h.singular(phase)[1] * gain / law.barrier

    def advance(old: _Pass) -> _Pass:
        centres = jnp.clip(old.levels, _EDGE, 1 - _EDGE)
        conditions = Smoothed(
            h,
            base.unit,
            kinds,
            base.shares,
            base.brief,
            base.gauge,
            old.barrier,
            guess.stakes / sizes.cost,
            centres,
            old.anchor,
        )
        root = newton(conditions, old.nodes, _NEWTON_TOLERANCE, _NEWTON_ITERATIONS)
        samples = root.flows.samples
        levels = jax.vmap(jax.vmap(h.level, (0, None)))(samples, conditions.laws) @ piece_weights(
            SMOOTH_NODES
        )
        rates = jax.vmap(squared_rate)(samples[:, SMOOTH_NODES // 2], conditions.laws)
        stiff = (rates * conditions.lengths(root.nodes) ** 2).max()
        gap = problem.miss(h.split(root.nodes[-1, :-2])[0], h.scale)
        unrest = (
            jnp.abs(levels - old.levels).mean()
            + gap
            + jnp.abs(root.nodes[-1, -1] - old.nodes[-1, -1])
        )
        ease = jnp.where(root.iterations <= 2, 0.4, jnp.where(root.iterations <= 4, 0.7, 1.0))
        barrier = jnp.maximum(old.barrier * jnp.clip(stiff, ease, 2.0), _LEAST_BARRIER)
        # A small change under a strong barrier says little.
        unrest = jnp.where(barrier < 0.8 * old.barrier, jnp.maximum(unrest, 2 * _CALM), unrest)
        good = root.converged & (jnp.abs(jnp.log(root.nodes[-1, -1] / old.nodes[-1, -1])) < 0.5)
        trust = jnp.minimum(1.0, _FOLLOWING_BARRIER / old.barrier)
        anchor = (old.anchor + trust * (root.nodes[-1] - old.anchor)).at[-1].set(root.nodes[-1, -1])
        onward = _Pass(root.nodes, anchor, levels, barrier, unrest, old.count + 1)
        back = old._replace(barrier=3 * old.barrier, count=old.count + 1)
        return jax.tree.map(lambda a, b: jnp.where(good, a, b), onward, back)

    def unfinished(now: _Pass) -> Bool[Array, ""]:
        return (now.unrest > _CALM) & (now.count < _MAX_PASSES) & (now.barrier < _HOPELESS_BARRIER)

    levels = (jnp.ravel(guess.controls) - lower) / (upper - lower)
    first = _Pass(
        nodes,
        nodes[-1],
        levels,
        jnp.asarray(_FIRST_BARRIER),
        jnp.asarray(jnp.inf),
        jnp.zeros((), int),
    )
    end = jax.lax.while_loop(unfinished, advance, first)

    edges = end.nodes[:, -2] * base.unit
    kinds, junctions = read_arcs(edges, end.levels, label(end.levels, _EDGE))
    states, costates = jax.vmap(h.split)(end.nodes[:, :-2])
    protocol = Protocol(edges, jax.vmap(lambda v: h.shaped(h.control(v)))(end.levels)[:, None])
    zero = jnp.zeros(())
    numbers = Numbers(zero + jnp.nan, protocol, states, costates, junctions, zero)
    return Found(numbers, kinds, jnp.asarray(int(Reason.no_convergence)), {"residual": end.unrest})
