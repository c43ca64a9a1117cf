"""A solution's switching function, σ = ∂H/∂k, for plots."""

import jax
import numpy as np
from jaxtyping import Float

from ocp.arrays import Array
from ocp.compilation import compiled
from ocp.problem import Problem
from ocp.solution import Solution
from ocp.system import Scalar, State

_CHUNK = 512  # edges at a time, so that one program serves every mesh


def switching_function(solution: Solution, times: Float[Array, " times"]) -> Float[Array, " times"]:
    """σ between the edges is the cubic that matches its value and slope at both."""
    protocol = solution.protocol
    edges = np.asarray(protocol.edges)
    columns = solution.states, solution.costates, protocol(edges)
    rows = np.resize(np.arange(len(edges)), (-(-len(edges) // _CHUNK), _CHUNK))
    chunks = [
        _at_edges(solution.problem, *(np.asarray(c)[chunk] for c in columns)) for chunk in rows
    ]
    value, slope = np.concatenate(chunks, axis=1)
    piece = protocol.piece_at(times)
    length = edges[piece + 1] - edges[piece]
    x = (times - edges[piece]) / np.where(length > 0, length, 1.0)
    rise = value[piece + 1] - value[piece]
    bulge = (1 - x) * (length * slope[piece] - rise) - x * (length * slope[piece + 1] - rise)
    return value[piece] + x * rise + x * (1 - x) * bulge


@compiled
def _at_edges(
    problem: Problem,
    states: Float[Array, "edges state"],
    costates: Float[Array, "edges state"],
    controls: Float[Array, " edges"],
) -> tuple[Float[Array, " edges"], Float[Array, " edges"]]:
    def one(state: State, costate: State, control: Scalar) -> tuple[Scalar, Scalar]:
        by_state, by_costate = jax.grad(problem.hamiltonian, (0, 1))(state, costate, control)
        switching = jax.grad(problem.hamiltonian, 2)
        return jax.jvp(
            lambda x, p: switching(x, p, control), (state, costate), (by_costate, -by_state)
        )

    return jax.vmap(one)(states, costates, controls)
