"""The underdamped particle in a harmonic trap."""

import jax.numpy as jnp
from jaxtyping import Float, Int

from ocp.core.statement import Course, Scalar, Sizes, State, Statement
from ocp.core.system import Guess
from ocp.physics.systems.oscillator import response
from ocp.physics.systems.stiffness import StiffnessSystem
from ocp.physics.systems.trap_guess import trap_guess
from ocp.runtime.arrays import Array, namespace


class Trap(StiffnessSystem):
    """Scaled moments u = (⟨x²⟩, ⟨xv⟩, ⟨v²⟩) under the stiffness k:

    u1' = 2 u2,    u2' = u3 − k u1 − u2,    u3' = 2 − 2 k u2 − 2 u3.
    """

    exact_step = True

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
        g, area = response(k, length)
        a = 1 - k * area
        b, c = a - g, -k * g
        v1 = a * a * u1 + 2 * a * g * u2 + g * g * (u3 - 1) + area * (1 + a)
        v2 = a * c * u1 + (a * b + g * c) * u2 + g * b * u3 + g * g
        v3 = c * c * u1 + 2 * b * c * u2 + b * b * (u3 - 1) + 1 + c * g
        return jnp.stack([v1, v2, v3]), (k * (u1 - v1) + u3 - v3) / 2

    def rate(self, state: State, control: Scalar) -> Scalar:
        return 2 * jnp.sqrt(1 + jnp.abs(control))

    def state_scale(self, problem: Statement) -> State:
        return self.equilibrium_scale((problem.initial[0] * problem.target[0]) ** -0.5)

    def sizes(self, problem: Statement, course: Course) -> Sizes:
        """The equations are scaled already, and the work is in kT."""
        return Sizes(self.state_scale(problem), jnp.ones(()))

    def guess(
        self, problem: Statement, fractions: Float[Array, " nodes"], start: Int[Array, ""]
    ) -> Guess:
        return trap_guess(problem, fractions, start)

    def obstacle(self, k_f: float, k_min: float, k_max: float) -> str | None:
        """docs/solvers.md has the proofs."""
        if k_f == k_min and self.oscillates(k_max):
            return None  # Parametric heating can spread the particle beyond this equilibrium.
        return super().obstacle(k_f, k_min, k_max)
