"""The trap behind a real modulator."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ocp.core.problem import number
from ocp.core.statement import Course, Scalar, Sizes, State, Statement
from ocp.core.system import Guess
from ocp.physics.systems.overdamped import mean_decay
from ocp.physics.systems.stiffness import StiffnessSystem
from ocp.physics.systems.trap import Trap
from ocp.physics.systems.trap_guess import trap_guess
from ocp.runtime.arrays import Array, is_traced, namespace
from ocp.runtime.errors import InputError

_TRAP = Trap()


class LaggedTrap(StiffnessSystem):
    """A trap whose stiffness follows a bounded command c with a lag: k' = (c − k) / response_time.

    The state is (u1, u2, u3, k) and the control is the command, so k itself ends at k_f.
    `response_time` is in units of m/γ.
    """

    response_time: Scalar = eqx.field(converter=lambda value: number("response_time", value))

    singular_order = 2

    def __check_init__(self) -> None:
        lag = self.response_time
        if not is_traced(lag) and not np.all((lag > 0) & np.isfinite(lag)):
            raise InputError(f"response_time must be positive and finite, got {lag}.")

    def dynamics(self, state: State, control: Scalar) -> State:
        moments, k = state[:3], state[3]
        return jnp.append(_TRAP.dynamics(moments, k), (control - k) / self.response_time)

    def running_cost(self, state: State, control: Scalar) -> Scalar:
        return _TRAP.running_cost(state[:3], state[3])

    def equilibrium(self, k: Scalar) -> State:
        return _beside(_TRAP.equilibrium(k), k)

    def equilibrium_scale(self, k: Scalar) -> State:
        return _beside(_TRAP.equilibrium_scale(k), k)

    def step(self, state: State, control: Scalar, length: Scalar) -> tuple[State, Scalar]:
        """Three substeps, the first the shortest, since k changes fastest after a new command."""

        def substep(state: State, share: Scalar) -> tuple[State, Scalar]:
            return self._substep(state, control, share * length)

        end, costs = jax.lax.scan(substep, state, jnp.array([0.2, 0.3, 0.5]))
        return end, costs.sum()

    def _substep(self, state: State, control: Scalar, length: Scalar) -> tuple[State, Scalar]:
        """k is exact. The moments take two exact half steps, whose stiffnesses match the mean
        and the first moment of k: a fourth-order method that stays stable for any lag."""
        decay, excess = length / self.response_time, state[3] - control
        mean = mean_decay(decay)
        tilt = 4 * ((mean - jnp.exp(-decay)) / jnp.where(decay > 0, decay, 1.0) - mean / 2)

        def half(moments: State, k: Scalar) -> tuple[State, Scalar]:
            return _TRAP.step(moments, k, length / 2)

        end, costs = jax.lax.scan(
            half, state[:3], control + excess * jnp.stack([mean - tilt, mean + tilt])
        )
        return jnp.append(end, control + excess * jnp.exp(-decay)), costs.sum()

    def rate(self, state: State, control: Scalar) -> Scalar:
        return _TRAP.rate(state[:3], state[3])

    def state_scale(self, problem: Statement) -> State:
        return self.equilibrium_scale(jnp.sqrt(problem.initial[3] * problem.target[3]))

    def sizes(self, problem: Statement, course: Course) -> Sizes:
        """The equations are scaled already, and the work is in kT."""
        return Sizes(self.state_scale(problem), jnp.ones(()))

    def guess(
        self, problem: Statement, fractions: Float[Array, " nodes"], start: Int[Array, ""]
    ) -> Guess:
        ideal = trap_guess(problem, fractions, start)
        k = 1 / ideal.states[:, 0]
        return ideal._replace(
            duration=ideal.duration + 3 * self.response_time * (problem.duration is None),
            states=_beside(ideal.states, k),
            costates=_beside(ideal.costates, jnp.zeros_like(k)),
        )


def _beside(moments: Float[Array, "*batch 3"], k: Float[Array, "*batch"]) -> Array:
    xp = namespace(moments, k)
    return xp.concatenate([moments, xp.asarray(k)[..., None]], axis=-1)
