"""Following a piecewise constant control by the system's own step."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ocp.core.problem import Problem
from ocp.core.statement import Control, Scalar, State
from ocp.runtime.arrays import Array


def rollout(
    problem: Problem,
    controls: Float[Array, " pieces *control"],
    lengths: Float[Array, " pieces"],
    nudges: Float[Array, "pieces state"] | None = None,
    start: State | None = None,
) -> tuple[Float[Array, "pieces state"], Float[Array, " pieces"]]:
    """The state after each piece, and the running cost of each.

    `nudges` are added to the state before each piece: at zero, minus the derivative of a cost by
    them is the costate.
    """

    def piece(
        state: State, held: tuple[Control, Scalar, State]
    ) -> tuple[State, tuple[State, Scalar]]:
        control, length, nudge = held
        end, cost = problem.step(state + nudge, control, length)
        return end, (end, cost)

    if nudges is None:
        nudges = jnp.zeros((len(lengths), len(problem.fixed)))
    return jax.lax.scan(
        piece, problem.initial if start is None else start, (controls, lengths, nudges)
    )[1]
