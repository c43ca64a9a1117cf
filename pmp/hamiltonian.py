"""The maximum principle for one control, derived from the system by autodiff."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ocp.core.problem import Problem
from ocp.core.solution import LOWER, UPPER
from ocp.core.statement import Scalar, Sizes, State
from ocp.runtime.arrays import Array

# The state and the costate side by side, both scaled so that the flow stays canonical.
Phase = Float[Array, " 2*state"]


class Smoothing(NamedTuple):
    """A logarithmic barrier on the control, with its minimum at the level `centre` of the box."""

    barrier: Scalar
    centre: Scalar


class Hamiltonian(eqx.Module):
    """H = −L + p·f as a function of the scaled phase point, with the control law of each arc.
    States and costs are in units of `sizes`.

    The singular law is σ'' = restoring² σ. On a singular arc, where σ = 0, that is the usual one.
    Off it, errors in σ stay local, where under σ'' = 0 they would add up over the arc's length
    squared and make a long arc hopelessly ill-conditioned.
    """

    problem: Problem
    sizes: Sizes
    restoring: Scalar | float = 0.0

    @property
    def scale(self) -> State:
        return self.sizes.state

    @property
    def bounds(self) -> tuple[Scalar, Scalar]:
        return jnp.reshape(self.problem.lower, ()), jnp.reshape(self.problem.upper, ())

    def split(self, phase: Phase) -> tuple[State, State]:
        """The state and the costate in the problem's own units."""
        n = len(self.scale)
        return phase[:n] * self.scale, phase[n:] * self.sizes.cost / self.scale

    def join(self, state: State, costate: State) -> Phase:
        return jnp.concatenate([state / self.scale, costate * self.scale / self.sizes.cost])

    def terminal_cost(self, scaled: State) -> Scalar:
        return self.problem.terminal_cost(scaled * self.scale) / self.sizes.cost

    def shaped(self, control: Scalar) -> Float[Array, "*control"]:
        return jnp.reshape(control, jnp.shape(self.problem.lower))

    def __call__(self, phase: Phase, control: Scalar) -> Scalar:
        return self.problem.hamiltonian(*self.split(phase), self.shaped(control)) / self.sizes.cost

    def running_cost(self, phase: Phase, control: Scalar) -> Scalar:
        return (
            self.problem.running_cost(self.split(phase)[0], self.shaped(control)) / self.sizes.cost
        )

    def field(self, phase: Phase, control: Scalar) -> Phase:
        """Hamilton's equations."""
        by_state, by_costate = jnp.split(jax.grad(self.__call__)(phase, control), 2)
        return jnp.concatenate([by_costate, -by_state])

    def switching(self, phase: Phase) -> Scalar:
        """σ = ∂H/∂u, times the width of the box."""
        lower, upper = self.bounds
        return jax.jvp(lambda control: self(phase, control), (lower,), (upper - lower,))[1]

    def switching_rate(self, phase: Phase) -> Scalar:
        """σ', which does not depend on the control."""
        return jax.jvp(self.switching, (phase,), (self.field(phase, self.bounds[0]),))[1]

    def singular(self, phase: Phase) -> tuple[Scalar, Scalar]:
        """The level in the box that the singular law gives, and the slope of σ'' in that level.

        The slope is positive where the Legendre–Clebsch condition holds.
        """
        lower, upper = self.bounds
        gradient = jax.grad(self.switching_rate)(phase)
        flow, change = jax.jvp(lambda u: self.field(phase, u), (lower,), (upper - lower,))
        slope = jnp.sum(gradient * change)
        wanted = self.restoring**2 * self.switching(phase) - jnp.sum(gradient * flow)
        return wanted / jnp.where(slope == 0, 1.0, slope), slope

    def level(self, phase: Phase, law: Int[Array, ""] | Smoothing) -> Scalar:
        """Where in the box the control lies, on an arc of this kind or under this smoothing."""
        if isinstance(law, Smoothing):
            return smoothed_level(self.switching(phase) / law.barrier, law.centre)
        return jnp.select([law == LOWER, law == UPPER], [0.0, 1.0], self.singular(phase)[0])

    def closed_loop(self, phase: Phase, law: Int[Array, ""] | Smoothing) -> Phase:
        return self.field(phase, self.control(self.level(phase, law)))

    def control(self, level: Scalar) -> Scalar:
        lower, upper = self.bounds
        return (1 - level) * lower + level * upper


def smoothed_level(pull: Scalar, centre: Scalar) -> Scalar:
    """The v in (0, 1) that maximises pull × v + centre × ln v + (1 − centre) × ln(1 − v)."""
    root = jnp.sqrt((1 - pull) ** 2 + 4 * pull * centre)
    below = 2 * centre / (1 - jnp.minimum(pull, 0) + root)
    above = 1 - 2 * (1 - centre) / (1 + jnp.maximum(pull, 0) + root)
    return jnp.where(pull < 0, below, above)
