"""Shooting on one sequence of arcs, and the evidence that the result is optimal."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ocp.core.problem import Problem
from ocp.core.protocol import SMOOTH_NODES, Protocol, piece_weights
from ocp.core.solution import SINGULAR, Found, Numbers, Solution
from ocp.core.statement import Scalar
from ocp.core.status import Reason
from ocp.runtime.arrays import Array
from ocp.runtime.compilation import compiled
from pmp.conditions import Conditions, Nodes
from pmp.flow import Flow
from pmp.frame import Frame
from pmp.layout import Layout, conditions_of
from pmp.newton import newton

# The most that each piece of evidence may be in a solved problem. All are relative.
LIMITS = {
    "residual": 1e-8,
    # σ of the wrong sign by this share of its range can gain about its square in cost.
    "wrong_sign": 1e-6,
    "singular_switching": 1e-5,
    "singular_excess": 1e-8,
    "curvature": 1e-9,
    "hamiltonian_drift": 1e-6,
    # Summed over the segments. The error in the cost is a few times smaller.
    "integration_error": 2e-9,
}
# On an optimum that is singular throughout σ is all rounding, so its size is taken as at least
# this share of the cost's over the duration.
_LEAST_SWITCHING = 1e-4
_NEWTON_TOLERANCE = 1e-11
_MAX_ITERATIONS = 30


class Samples(NamedTuple):
    """What the costates say at each segment's nodes, for repairing the arcs."""

    states: Float[Array, "segments nodes state"]
    costates: Float[Array, "segments nodes state"]
    switching: Float[Array, "segments nodes"]  # relative to its largest size
    singular: Float[Array, "segments nodes"]  # the level in the box at which σ'' = 0
    legendre: Float[Array, "segments nodes"]
    errors: Float[Array, " segments"]


class Extremal(NamedTuple):
    numbers: Numbers
    kinds: Int[Array, " segments"]
    converged: Bool[Array, ""]
    code: Int[Array, ""]
    evidence: dict[str, Scalar]
    samples: Samples

    def solution(self, problem: Problem) -> Solution:
        return Found(self.numbers, self.kinds, self.code, self.evidence).solution(problem)


@compiled
def shoot(problem: Problem, layout: Layout, frame: Frame) -> Extremal:
    conditions, nodes = conditions_of(problem, layout, frame)
    valid = problem.is_valid()
    root = newton(conditions, nodes, _NEWTON_TOLERANCE, valid * _MAX_ITERATIONS)
    numbers, samples, evidence = read_out(conditions, root.nodes, root.flows)

    def within(*names: str) -> Bool[Array, ""]:
        return jnp.stack([evidence[name] <= LIMITS[name] for name in names]).all()

    converged = root.converged & within("residual")
    optimal = within("wrong_sign", "singular_switching", "singular_excess", "curvature")
    optimal &= (evidence["legendre_clebsch"] > 0) & (evidence["shortest_arc"] > 0)
    accurate = within("integration_error", "hamiltonian_drift")
    endings = [Reason.invalid, Reason.no_convergence, Reason.not_optimal, Reason.inaccurate]
    code = jnp.select([~valid, ~converged, ~optimal, ~accurate], [int(e) for e in endings], 0)
    evidence["iterations"] = root.iterations
    return Extremal(numbers, layout.kinds, converged, code, evidence, samples)


def read_out(
    conditions: Conditions, nodes: Nodes, flows: Flow
) -> tuple[Numbers, Samples, dict[str, Scalar]]:
    h, kinds, lengths = conditions.hamiltonian, conditions.kinds, conditions.lengths(nodes)

    def at(phase: Array, kind: Array) -> tuple[Array, ...]:
        control = h.control(jnp.clip(h.level(phase, kind), 0, 1))
        lower, upper = h.bounds
        curvature = h(phase, upper) - h(phase, lower) - h.switching(phase)
        values = (h(phase, control), h.running_cost(phase, control), h.switching(phase), curvature)
        return h.shaped(control), *values, *h.singular(phase)

    controls, energy, running, switching, curvature, singular, legendre = jax.vmap(
        jax.vmap(at, (0, None))
    )(flows.samples, kinds)
    states, costates = jax.vmap(h.split)(nodes[:, :-2])
    weights = lengths[:, None] * piece_weights(SMOOTH_NODES)[None, :]
    end = nodes[-1, -2] * conditions.unit if h.problem.duration is None else h.problem.duration
    edges = jnp.concatenate([jnp.zeros(1), nodes[1:-1, -2] * conditions.unit, jnp.reshape(end, 1)])
    numbers = Numbers(
        cost=end
        if h.problem.least_time
        else jnp.sum(weights * running) * h.sizes.cost + h.problem.terminal_cost(states[-1]),
        protocol=Protocol(edges, controls),
        states=states,
        costates=costates,
        junctions=edges[1:-1],
        hamiltonian=jnp.sum(weights * energy) * h.sizes.cost / end,
    )

    size = jnp.maximum(1.0, jnp.abs(nodes[:, :-2]).max(axis=0))[None, :]
    largest = jnp.maximum(jnp.abs(switching).max(), _LEAST_SWITCHING / end)
    # The size of the terms that cancel in H.
    terms = largest + jnp.abs(running).max() + jnp.abs(numbers.hamiltonian) / h.sizes.cost
    on_singular = (kinds == SINGULAR)[:, None]
    errors = jnp.abs(flows.error / size).max(axis=1)
    # The targets count in full here, the redundant ones too.
    whole = replace(
        conditions, gauge=conditions.gauge._replace(anchor=jnp.split(nodes[-1, :-2], 2)[1])
    )
    ends = jnp.concatenate([whole.first(nodes[0]), whole.last(nodes[-1])])
    evidence = {
        "residual": jnp.maximum(
            jnp.abs((flows.end - nodes[1:, :-2]) / size).max(), jnp.abs(ends).max()
        ),
        "wrong_sign": jnp.maximum((-kinds[:, None] * switching).max() / largest, 0.0),
        "singular_switching": jnp.abs(on_singular * switching).max() / largest,
        "singular_excess": jnp.where(on_singular, jnp.maximum(-singular, singular - 1), 0.0).max(
            initial=0.0
        ),
        "legendre_clebsch": jnp.where(
            on_singular, legendre / (jnp.abs(legendre).max() + 1e-300), 1.0
        ).min(),
        "curvature": jnp.abs(curvature).max() / terms,
        "hamiltonian_drift": jnp.ptp(energy) / terms,
        "integration_error": errors.sum(),
        "shortest_arc": nodes[:-1, -1].min(),
    }
    return (
        numbers,
        Samples(
            *jax.vmap(jax.vmap(h.split))(flows.samples),
            switching / largest,
            singular,
            legendre,
            errors,
        ),
        evidence,
    )
