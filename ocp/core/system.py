"""What the solvers see of the physics."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ocp.runtime.arrays import Array

State = Float[Array, " state"]
Control = Float[Array, "*control"]
Scalar = Float[Array, ""]


class Statement(Protocol):
    """What a system may read of the `Problem` that it is part of."""

    @property
    def initial(self) -> State: ...
    @property
    def target(self) -> State: ...
    @property
    def fixed(self) -> tuple[bool, ...]: ...
    @property
    def lower(self) -> Control: ...
    @property
    def upper(self) -> Control: ...
    @property
    def duration(self) -> Array: ...
    @property
    def time_scale(self) -> Scalar: ...
    @property
    def least_time(self) -> bool: ...


class Guess(NamedTuple):
    """A starting point on a mesh. It need not obey the dynamics.

    `stakes` is roughly how much of the cost depends on the protocol. It sets the first barrier.
    """

    duration: Scalar
    states: Float[Array, "nodes state"]
    controls: Float[Array, "nodes-1 *control"]
    costates: Float[Array, "nodes state"]
    stakes: Scalar


class System(eqx.Module):
    """Dynamics and costs. Subclass it and write `dynamics`; every other method has a default.

    The control has the shape of the problem's bounds: a scalar, or a vector. Array fields are
    parameters, which can be differentiated and changed without compiling again.
    """

    # Whether `step` is exact. If it is not, the direct solvers estimate its error.
    exact_step: ClassVar[bool] = False
    # A singular control first appears in derivative 2 × singular_order of the switching function.
    singular_order: ClassVar[int] = 1

    @abstractmethod
    def dynamics(self, state: State, control: Control) -> State:
        """The time derivative of the state."""

    def running_cost(self, state: State, control: Control) -> Scalar:
        return jnp.zeros(())

    def terminal_cost(self, state: State) -> Scalar:
        return jnp.zeros(())

    def step(self, state: State, control: Control, length: Scalar) -> tuple[State, Scalar]:
        """The state after holding `control` for `length`, and the running cost on the way.

        The default is one classical Runge–Kutta step. Override it where the exact step is known.
        """
        slope, end, cost = jnp.zeros_like(state), state, jnp.zeros(())
        for advance, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
            stage = state + advance * length * slope
            slope = self.dynamics(stage, control)
            end = end + weight * length * slope
            cost = cost + weight * length * self.running_cost(stage, control)
        return end, cost

    def rate(self, state: State, control: Control) -> Scalar:
        """The fastest rate of change near this point, which sets the first mesh."""
        power = jnp.linalg.matrix_power(jax.jacfwd(self.dynamics)(state, control), 8)
        return jnp.abs(power).max() ** (1 / 8)

    def state_scale(self, problem: Statement) -> State:
        """The typical size of each component of the state."""
        size = jnp.maximum(jnp.abs(problem.initial), jnp.abs(problem.target))
        return jnp.where(size > 0, size, 1.0)

    def guess(
        self, problem: Statement, fractions: Float[Array, " nodes"], start: Int[Array, ""]
    ) -> Guess:
        """Starting point number `start`, at these fractions of the duration.

        The default is a straight line to the target. Start 0 holds the control mid-range, and
        later starts vary it and any free duration.
        """
        middles = (fractions[1:] + fractions[:-1]) / 2
        stretch, waves, phase = spread(start)
        level = 0.5 + 0.4 * (start > 0) * jnp.sin(2 * jnp.pi * (2 * waves * middles + phase))
        controls = jax.vmap(lambda x: problem.lower + x * (problem.upper - problem.lower))(level)
        states = jax.vmap(lambda x: problem.initial + x * (problem.target - problem.initial))(
            fractions
        )
        duration = problem.duration
        if duration is None:
            duration = problem.time_scale * 8 ** (2 * stretch - 1)
        stakes = duration if problem.least_time else jnp.ones(())
        return Guess(duration, states, controls, jnp.zeros_like(states), stakes)


def spread(start: Int[Array, ""]) -> Float[Array, "3"]:
    """Point number `start` of a sequence that fills the unit cube evenly from its centre.

    The steps are the inverse powers of the root of x⁴ = x + 1, the golden ratio's analogue.
    """
    steps = 1.2207440846057596 ** -jnp.arange(1.0, 4.0)
    return (0.5 + jnp.asarray(start, float) * steps) % 1
