"""A system's first guess, held to what its problem allows."""

import jax.numpy as jnp
from jaxtyping import Float, Int

from ocp.core.problem import Problem
from ocp.core.statement import State
from ocp.core.system import Guess
from ocp.runtime.arrays import Array


def first_guess(
    problem: Problem, fractions: Float[Array, " nodes"], start: Int[Array, ""]
) -> Guess:
    """Outside the box on the state the functions may mean nothing, so a guess that leaves it gives
    way to the straight line."""
    guess, side = problem.system.guess(problem, fractions, start), problem.side_conditions
    if side.state_lower is None or side.state_upper is None:
        return guess
    own = side.own(guess.states)
    inside = ((own >= side.state_lower[None]) & (own <= side.state_upper[None])).all()
    line = problem.initial[None] + fractions[:, None] * (problem.target - problem.initial)[None]
    return guess._replace(states=jnp.where(inside, guess.states, line))


def first_scale(problem: Problem) -> State:
    """The system's estimate of the state's size, and no more than its box holds."""
    scale, side = problem.system.state_scale(problem), problem.side_conditions
    if side.state_lower is None or side.state_upper is None:
        return scale
    room = jnp.maximum(jnp.abs(side.state_lower), jnp.abs(side.state_upper))
    return jnp.minimum(scale, jnp.append(room, jnp.full(len(scale) - len(room), jnp.inf)))
