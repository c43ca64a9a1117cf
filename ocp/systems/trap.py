"""The underdamped particle in a harmonic trap."""

from math import factorial

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ocp.arrays import Array, namespace
from ocp.problem import Problem
from ocp.system import Guess, Scalar, State, spread
from ocp.systems.stiffness import StiffnessSystem

# The series below is exact to rounding while length × max(1, √|k|) is under _SERIES_RANGE.
_SERIES_TERMS = 12
_SERIES_RANGE = 0.2


class Trap(StiffnessSystem):
    """Scaled moments u = (⟨x²⟩, ⟨xv⟩, ⟨v²⟩) under the stiffness k:

    u1' = 2 u2,    u2' = u3 − k u1 − u2,    u3' = 2 − 2 k u2 − 2 u3.
    """

    def dynamics(self, state: State, control: Scalar) -> State:
        u1, u2, u3 = state
        k = control
        return jnp.stack([2 * u2, u3 - k * u1 - u2, 2 - 2 * k * u2 - 2 * u3])

    def running_cost(self, state: State, control: Scalar) -> Scalar:
        return state[2] - 1

    def equilibrium(self, k: Scalar) -> State:
        xp = namespace(k)
        return xp.stack([1 / k, xp.zeros_like(k), xp.ones_like(k)], axis=-1)

    def equilibrium_scale(self, k: Scalar) -> State:
        xp = namespace(k)
        return xp.stack([1 / k, k**-0.5, xp.ones_like(k)], axis=-1)

    def step(self, state: State, control: Scalar, length: Scalar) -> tuple[State, Scalar]:
        """The exact step. The oscillator maps (x, v) to (a x + g v, −k g x + b v), and the bath
        adds the covariance that keeps the equilibrium in place. The heat is the energy lost."""
        u1, u2, u3 = state
        k = control
        g, area = _response(k, length)
        a = 1 - k * area
        b, c = a - g, -k * g
        v1 = a * a * u1 + 2 * a * g * u2 + g * g * (u3 - 1) + area * (1 + a)
        v2 = a * c * u1 + (a * b + g * c) * u2 + g * b * u3 + g * g
        v3 = c * c * u1 + 2 * b * c * u2 + b * b * (u3 - 1) + 1 + c * g
        return jnp.stack([v1, v2, v3]), (k * (u1 - v1) + u3 - v3) / 2

    def rate(self, state: State, control: Scalar) -> Scalar:
        return 2 * jnp.sqrt(1 + jnp.abs(control))

    def state_scale(self, problem: Problem) -> State:
        return self.equilibrium_scale((problem.initial[0] * problem.target[0]) ** -0.5)

    def guess(
        self, problem: Problem, fractions: Float[Array, " nodes"], start: Int[Array, ""]
    ) -> Guess:
        raise NotImplementedError


def _response(k: Scalar, length: Scalar) -> tuple[Scalar, Scalar]:
    """g and its integral at `length`, where g'' + g' + k g = 0, g(0) = 0 and g'(0) = 1."""
    doublings = 24
    h = length / 2**doublings
    before, term, g, area = 0.0, 1.0, 0.0, 0.0
    for n in range(1, _SERIES_TERMS + 1):
        g, area = g + term / factorial(n), area + term / factorial(n + 1)
        before, term = term, -h * term - k * h * h * before

    def double(_: int, pair: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        g, area = pair
        a = 1 - k * area
        return g * (2 * a - g), area * (1 + a) + g * g

    return jax.lax.fori_loop(0, doublings, double, (g * h, area * h * h))
