"""A problem's own time scales, and the limits on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ocp.core.problem import Problem
from ocp.core.statement import Scalar
from ocp.runtime.arrays import Array
from ocp.runtime.compilation import compiled
from ocp.runtime.errors import InputError

# The most radians of the fastest motion, rate × duration.
MAX_PHASE = 2e4 * np.pi
# Meshes come in these sizes only, so that few programs are ever compiled.
SIZES = (32, 128, 512, 2048, 8192, 32768, 131072)


class Scales(NamedTuple):
    """`rates` is the fastest rate on a lower bang, between the bounds, and on an upper bang."""

    rates: Float[Array, "3"]
    duration: Scalar

    @property
    def phase(self) -> Scalar:
        return self.rates[1] * self.duration


@compiled
def scales_of(problem: Problem) -> Scales:
    system = problem.system
    guess = system.guess(problem, jnp.array([0.0, 0.01, 0.99, 1.0]), jnp.zeros((), int))
    bounds = [jnp.broadcast_to(u, guess.controls.shape) for u in (problem.lower, problem.upper)]
    controls = jnp.stack([bounds[0], guess.controls, bounds[1]])
    rates = jax.vmap(jax.vmap(system.rate), (None, 0))(guess.states[1:], controls).max(axis=1)
    # A few radians over the whole duration are always assumed.
    return Scales(jnp.fmax(rates, 2 / guess.duration), guess.duration)


def size_for(count: float, sizes: tuple[int, ...] = SIZES) -> int:
    """The smallest size that holds `count` pieces, or the largest that there is."""
    return next((size for size in sizes if size >= count), sizes[-1])


def check_limits(problem: Problem) -> None:
    """Refuse, before any solving, a problem that has no answer or needs too large a mesh."""
    if obstacle := problem.obstacle():
        raise InputError(obstacle)
    phase = scales_of(problem).phase
    if not phase <= MAX_PHASE:
        what = "The duration, by a first estimate," if problem.duration is None else "duration"
        raise InputError(f"{what} {problem.too_long(float(phase), MAX_PHASE)}")
