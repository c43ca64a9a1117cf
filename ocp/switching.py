"""The built-in traps' switching function, σ = ∂H/∂k, for plots.

It is written out in NumPy, since compiling it would take longer than drawing the whole figure.
"""

import numpy as np
from jaxtyping import Float

from ocp.arrays import Array
from ocp.solution import Solution
from ocp.systems.lagged import LaggedTrap
from ocp.systems.overdamped import OverdampedTrap
from ocp.thermodynamics import Thermodynamics

_RADIANS_PER_STEP = 0.2  # Runge–Kutta's error is then far below a line's width
_MAX_STEPS = 200


def switching_function(
    solution: Solution, books: Thermodynamics
) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
    """Times and σ: at the times of `books` where the costates can be carried there from the
    nearest earlier edge, and otherwise at the edges."""
    system, protocol = solution.problem.system, solution.protocol
    edges, states, costates = protocol.edges, solution.states, solution.costates
    weight = 0.0 if solution.problem.least_time else 1.0  # of the heat in the cost
    if isinstance(system, LaggedTrap):
        return edges, costates[:, 3] / system.response_time
    if isinstance(system, OverdampedTrap):
        w, p = states[:, 0], costates[:, 0]
        return edges, weight * (1 - 2 * protocol(edges) * w) - 2 * w * p

    pieces = protocol.piece_at(books.times)
    spans = books.times - edges[pieces]
    rate = 2 * np.sqrt(1 + np.abs(protocol.values).max())
    steps = max(int(np.ceil(spans.max() * rate / _RADIANS_PER_STEP)), 1)
    if steps > _MAX_STEPS:
        return edges, _trap_switching(states.T, costates.T)

    def slope(p: Array, k: Array) -> Array:
        """p' = −∂H/∂u."""
        return np.stack([k * p[1], p[1] - 2 * p[0] + 2 * k * p[2], weight - p[1] + 2 * p[2]])

    p, h = costates[pieces].T, spans / steps
    for step in range(steps):
        start, middle, end = (
            protocol.on_piece(pieces, edges[pieces] + (step + part) * h) for part in (0, 0.5, 1)
        )
        a = slope(p, start)
        b = slope(p + h * a / 2, middle)
        c = slope(p + h * b / 2, middle)
        p = p + h * (a + 2 * b + 2 * c + slope(p + h * c, end)) / 6
    return books.times, _trap_switching(books.moments.T, p)


def _trap_switching(u: Float[Array, "3 points"], p: Float[Array, "3 points"]) -> Array:
    return -u[0] * p[1] - 2 * u[1] * p[2]
