"""A system's first guess, held to what its problem allows."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ocp.core.problem import Problem
from ocp.core.statement import Control, Scalar, State
from ocp.core.system import Guess
from ocp.runtime.arrays import Array

_SAME = 1e-12
_LEVELS = np.array([0.5, 0.25, 0.75, 0.01, 0.99])


def first_guess(
    problem: Problem, fractions: Float[Array, " nodes"], start: Int[Array, ""]
) -> Guess:
    """Outside the box on the state the functions may mean nothing, so a guess that leaves it gives
    way to the straight line. Start 0 then holds the control that strays least from that line."""
    guess, side = problem.system.guess(problem, fractions, start), problem.side_conditions
    if side.state_lower is None or side.state_upper is None:
        return guess
    own = side.own(guess.states)
    inside = ((own >= side.state_lower[None]) & (own <= side.state_upper[None])).all()
    line = problem.initial[None] + fractions[:, None] * (problem.target - problem.initial)[None]
    scale = first_scale(problem)
    if not any(problem.fixed):  # With no target, a line means that the dynamics ran wild.
        inside &= ~jnp.all(jnp.abs(guess.states - line) <= _SAME * scale[None])

    def drift(level: Scalar) -> Scalar:
        slope = problem.system.dynamics(line[len(line) // 2], control(level))
        off = (slope * guess.duration - (line[-1] - line[0])) / scale
        return jnp.nan_to_num(jnp.abs(off).sum(), nan=jnp.inf)

    def control(level: Scalar) -> Control:
        return problem.lower + level * (problem.upper - problem.lower)

    gentlest = control(jnp.asarray(_LEVELS)[jnp.argmin(jax.vmap(drift)(_LEVELS))])
    return guess._replace(
        states=jnp.where(inside, guess.states, line),
        controls=jnp.where(inside | (start > 0), guess.controls, gentlest[None]),
    )


def first_scale(problem: Problem) -> State:
    """The system's estimate of the state's size, and no more than its box holds."""
    scale, side = problem.system.state_scale(problem), problem.side_conditions
    if side.state_lower is None or side.state_upper is None:
        return scale
    room = jnp.maximum(jnp.abs(side.state_lower), jnp.abs(side.state_upper))
    return jnp.minimum(scale, jnp.append(room, jnp.full(len(scale) - len(room), jnp.inf)))
