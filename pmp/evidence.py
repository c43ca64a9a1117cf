"""A root of the shooting conditions: its numbers, and the evidence that it is optimal."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ocp.core.protocol import SMOOTH_NODES, Protocol, piece_weights
from ocp.core.side_conditions import MAX_VIOLATION
from ocp.core.solution import SINGULAR, Numbers
from ocp.core.statement import Scalar
from ocp.runtime.arrays import Array
from pmp.conditions import Conditions, Nodes
from pmp.flow import Flow, at_samples
from pmp.hamiltonian import Hamiltonian, Law, Levels, Phase

# The most that each piece of evidence may be in a solved problem. All are relative.
LIMITS = {
    "residual": 1e-8,
    # σ of the wrong sign by this share of its range can gain about its square in cost.
    "wrong_sign": 1e-6,
    "singular_switching": 1e-5,
    "singular_excess": 1e-8,
    "curvature": 1e-9,
    "violation": MAX_VIOLATION / 10,
    "hamiltonian_drift": 1e-6,
    # Summed over the segments. The error in the cost is a few times smaller.
    "integration_error": 2e-9,
}
# On an optimum that is singular throughout σ is all rounding, so its size is taken as at least
# this share of the cost's over the duration.
_LEAST_SWITCHING = 1e-4
_OFFSET = 1e-3  # of a control's range
_TIE = 1e-10  # of the duration, within which two controls switch together, in either order
_IN_BOX, _AWAY = np.linspace(0, 1, 8), np.array([-3, -1, -0.3, -0.1, 0.1, 0.3, 1, 3])


class Samples(NamedTuple):
    """What the costates say at each segment's nodes, for repairing the arcs."""

    states: Float[Array, "segments nodes state"]
    costates: Float[Array, "segments nodes state"]
    levels: Float[Array, "segments nodes controls"]
    switching: Float[Array, "segments nodes controls"]  # relative to its largest size
    singular: Float[Array, "segments nodes controls"]  # the level that it would have with no bounds
    legendre: Float[Array, "segments nodes controls"]
    errors: Float[Array, " segments"]


def _within_bounds(h: Hamiltonian, phase: Phase, law: Law) -> Levels:
    levels = h.levels(phase, law)
    return jnp.where(
        h.walls[0] & (levels < 0), 0.0, jnp.where(h.walls[1] & (levels > 1), 1.0, levels)
    )


def read_out(conditions: Conditions, nodes: Nodes, flows: Flow) -> Numbers:
    h, problem = conditions.hamiltonian, conditions.hamiltonian.problem
    unit = h.sizes.cost

    def at(phase: Phase, law: Law) -> tuple[Array, Scalar, Scalar]:
        levels = _within_bounds(h, phase, law)
        return h.control(levels), h(phase, levels), h.running_cost(phase, levels)

    controls, energy, running = at_samples(at, flows.samples, conditions.arcs)
    states, costates = jax.vmap(h.split)(nodes[:, : conditions.width])
    weights = conditions.lengths(nodes)[:, None] * piece_weights(SMOOTH_NODES)[None, :]
    end = nodes[-1, -2] * conditions.unit if problem.duration is None else problem.duration
    edges = jnp.concatenate([jnp.zeros(1), nodes[1:-1, -2] * conditions.unit, jnp.reshape(end, 1)])
    if np.size(problem.lower) > 1:
        tied = (jnp.diff(edges) < 0) & (jnp.diff(edges) > -_TIE * end)
        edges = jnp.append(0.0, jnp.where(tied, edges[:-1], edges[1:]))
    spent = jnp.sum(weights * running) * unit + problem.terminal_cost(states[-1])
    return Numbers(
        cost=end if problem.least_time else spent,
        protocol=Protocol(edges, controls),
        states=states,
        costates=costates,
        junctions=edges[1:-1],
        hamiltonian=jnp.sum(weights * energy) * unit / end,
        multipliers=multipliers_at(h, nodes),
    )


def multipliers_at(h: Hamiltonian, nodes: Nodes) -> dict[str, Array]:
    side = h.problem.side_conditions
    if not side.is_constrained:
        return {}
    prices = nodes[-1, nodes.shape[1] - 2 - len(h.sizes.ends) : -2] * h.sizes.cost / h.sizes.ends
    return side.named(jnp.zeros((len(nodes) - 1, side.limit_count)), prices)


def examine(conditions: Conditions, nodes: Nodes, flows: Flow) -> tuple[Samples, dict[str, Scalar]]:
    h, kinds = conditions.hamiltonian, conditions.arcs.kinds[:, None]
    duration, phases = nodes[-1, -2] * conditions.unit, nodes[:, : conditions.width]

    def at(phase: Phase, law: Law) -> tuple[Array, ...]:
        levels = _within_bounds(h, phase, law)
        slopes = h.slopes(phase, levels)
        free, legendre = h.singular_levels(phase, law)
        if h.curved:
            bends = h.bends(phase, levels)
            free = jnp.where(h.is_curved & (law.kinds != SINGULAR), levels + slopes / bends, free)
            legendre = jnp.where(h.is_curved, bends, legendre)
        return h(phase, levels), h.running_cost(phase, levels), levels, slopes, free, legendre

    energy, running, levels, switching, free, legendre = at_samples(
        at, flows.samples, conditions.arcs
    )
    # For a quadratic cost this is a constant, which XLA would take seconds to fold.
    legendre = jax.lax.optimization_barrier(legendre)
    size = jnp.maximum(1.0, jnp.abs(phases).max(axis=0))[None, :]
    largest = jnp.maximum(
        jnp.abs(switching).max(axis=(0, 1), keepdims=True), _LEAST_SWITCHING / jnp.abs(duration)
    )
    # A curved control's σ vanishes between its bounds, so its size is that of a small offset.
    largest = jnp.maximum(
        largest,
        _OFFSET * h.is_curved[None, None] * jnp.abs(legendre).mean(axis=(0, 1), keepdims=True),
    )
    # The size of the terms that cancel in H.
    terms = largest.max() + jnp.abs(running).max() + jnp.abs(energy).max()
    between, switching = kinds == SINGULAR, switching / largest
    # With no walls this is a constant too. XLA folds a reduction of one slowly, so there is none.
    excess = jnp.maximum(jnp.where(h.walls[0], -free, 0.0), jnp.where(h.walls[1], free - 1, 0.0))
    strength = legendre / (jnp.abs(legendre).max(axis=(0, 1), keepdims=True) + 1e-300)
    errors = jnp.abs(flows.error / size).max(axis=1)
    # The conditions count in full here, the redundant ones too.
    whole = replace(conditions, ends=conditions.ends.anchored(phases))
    ends = jnp.concatenate([whole.first(nodes[0]), whole.last(nodes[-1])])
    middle = SMOOTH_NODES // 2
    evidence = {
        "residual": jnp.maximum(
            jnp.abs((flows.end - phases[1:]) / size).max(), jnp.abs(ends).max()
        ),
        "wrong_sign": jnp.max(-kinds * switching, initial=0.0),
        "singular_switching": jnp.abs(between * switching).max(),
        "singular_excess": jnp.where(between, excess, 0.0).max(initial=0.0),
        "legendre_clebsch": jnp.where(between, strength, 1.0).min(),
        "curvature": jax.vmap(lambda *x: _misfit(h, *x))(
            flows.samples[:, middle], levels[:, middle]
        ).max()
        / terms,
        "hamiltonian_drift": jnp.ptp(energy) / terms,
        "integration_error": errors.sum(),
        "shortest_arc": _shortest_arc(conditions, nodes),
    }
    states, costates = jax.vmap(jax.vmap(h.split))(flows.samples)
    if h.problem.side_conditions.is_constrained:
        evidence["violation"] = _violation(h, nodes, states, levels)
    return Samples(states, costates, levels, switching, free, legendre, errors), evidence


def _misfit(h: Hamiltonian, phase: Phase, levels: Levels) -> Scalar:
    """How far H is from affine in a control taken to be so, or above its supposed maximum in a
    curved one, at other levels of each."""
    away = jnp.clip(
        levels[None] + _AWAY[:, None],
        *np.where(h.walls, [[0], [1]], [[-np.inf], [np.inf]])[:, None],
    )
    others = jnp.where(h.walls.all(axis=0)[None], _IN_BOX[:, None], away)
    moved = jnp.where(np.eye(len(levels), dtype=bool)[None], others[:, :, None], levels[None, None])
    rise = jax.vmap(jax.vmap(lambda levels: h(phase, levels)))(moved) - h(phase, levels)
    bent = jnp.abs(rise - (others - levels[None]) * h.slopes(phase, levels)[None])
    return jnp.nanmax(jnp.where(h.is_curved[None], rise, bent), initial=0.0)


def _shortest_arc(conditions: Conditions, nodes: Nodes) -> Scalar:
    """One that a control begins and another ends may be empty."""
    changes = jnp.pad(jnp.diff(conditions.arcs.kinds, axis=0) != 0, ((1, 1), (0, 0)))
    tie = (
        changes[:-1].any(axis=1)
        & changes[1:].any(axis=1)
        & ~(changes[:-1] & changes[1:]).any(axis=1)
    )
    return jnp.min(nodes[:-1, -1] + _TIE * tie)


def _violation(h: Hamiltonian, nodes: Nodes, states: Array, levels: Array) -> Scalar:
    """Of the constraints that were taken to be slack, and of the others' multipliers' sign."""
    side = h.problem.side_conditions
    limits = jax.vmap(jax.vmap(lambda x, v: side.limits(x, h.control(v)) / h.sizes.limits))(
        states, levels
    )
    prices = nodes[-1, nodes.shape[1] - 2 - side.counts[2] : -2]
    at_ends = side.end_violation(states[0, 0], states[-1, -1], h.sizes)
    return jnp.concatenate([limits.ravel(), -prices, at_ends[None]]).max()
