"""A problem on a mesh, in scaled variables: multiple shooting with a constant control a cell."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from direct_methods.riccati import Model, Sweep, forward
from ocp.core.problem import Problem
from ocp.core.statement import Course, Scalar, Sizes, State
from ocp.core.system import Guess
from ocp.runtime.arrays import Array

_FAR = 0.2  # in units of the state's scale


class Point(NamedTuple):
    """The unknowns. `levels` are the controls mapped to [0, 1], and `multipliers` belong to each
    cell's flow: they are minus the scaled costates at the cells' ends."""

    states: Float[Array, "cells+1 state"]
    levels: Float[Array, "cells control"]
    log_duration: Scalar
    multipliers: Float[Array, "cells state"]


class Slopes(NamedTuple):
    """The first-order conditions, which vanish at a solution except where a bound is active."""

    defects: Float[Array, "cells state"]
    by_states: Float[Array, "cells state"]  # at each cell's start; row 0 is the first multiplier
    by_levels: Float[Array, "cells control"]
    by_duration: Float[Array, "cells free"]


class Transcription(eqx.Module):
    """States and costs are in units of `sizes`."""

    problem: Problem
    fractions: Float[Array, " cells+1"]
    sizes: Sizes

    @property
    def scale(self) -> State:
        return self.sizes.state

    @property
    def shares(self) -> Float[Array, " cells"]:
        return jnp.diff(self.fractions)

    @property
    def free(self) -> bool:
        return self.problem.duration is None

    @property
    def journey(self) -> Scalar:
        """How far the target is, up to 1. A miss is large or small beside that."""
        distance = jnp.abs(self.gap(self.problem.initial / self.scale)).max()
        return jnp.where(distance > 0, jnp.clip(distance / _FAR, 1e-4, 1.0), 1.0)

    def control(self, level: Float[Array, " control"]) -> Float[Array, "*control"]:
        lower, upper = self.problem.lower, self.problem.upper
        return lower + level.reshape(jnp.shape(lower)) * (upper - lower)

    def duration(self, log_duration: Scalar) -> Scalar:
        return jnp.exp(log_duration) if self.free else self.problem.duration

    def point(self, guess: Guess) -> Point:
        lower, upper = self.problem.lower, self.problem.upper
        levels = jax.vmap(lambda u: jnp.ravel((u - lower) / (upper - lower)))(guess.controls)
        scale = self.scale[None, :]
        states = guess.states.at[0].set(self.problem.initial) / scale
        return Point(
            states, levels, jnp.log(guess.duration), -guess.costates[1:] * scale / self.sizes.cost
        )

    def course(self, point: Point) -> Course:
        lengths = self.shares * self.duration(point.log_duration)
        return Course(
            point.states * self.scale[None], jax.vmap(self.control)(point.levels), lengths
        )

    def gap(self, final: State) -> State:
        """The miss of the target, in its fixed components."""
        fixed = jnp.array(self.problem.fixed)
        return jnp.where(fixed, final - self.problem.target / self.scale, 0.0)

    def terminal_cost(self, final: State) -> Scalar:
        return self.problem.terminal_cost(final * self.scale) / self.sizes.cost

    def target_multiplier(self, point: Point) -> State:
        return point.multipliers[-1] - jax.grad(self.terminal_cost)(point.states[-1])

    def cell(self, state: State, level: Array, length: Scalar) -> tuple[State, Scalar]:
        end, cost = self.problem.step(state * self.scale, self.control(level), length)
        return end / self.scale, cost / self.sizes.cost

    def evaluate(self, point: Point) -> tuple[Scalar, Float[Array, "cells state"]]:
        """The cost, and the defect of each cell."""
        lengths = self.shares * self.duration(point.log_duration)
        ends, costs = jax.vmap(self.cell, in_axes=-1, out_axes=-1)(
            point.states[:-1].T, point.levels.T, lengths
        )
        return costs.sum() + self.terminal_cost(point.states[-1]), ends.T - point.states[1:]

    def expand(self, point: Point) -> tuple[Scalar, Slopes, Array, Array]:
        """The cost and the slopes, with each cell's Jacobian and Hessian of the Lagrangian.

        A cell's variables are its state, the log of a free duration, and its levels. The two
        matrices have the cells on their last axis, along which the arithmetic is vectorised.
        """
        n, free = len(self.scale), int(self.free)
        lengths = self.shares * self.duration(point.log_duration)

        def one(state: State, level: Array, length: Scalar, multiplier: State) -> tuple[Array, ...]:
            def lagrangian(state: State, stretch: Array, level: Array) -> tuple[Scalar, Array]:
                longer = length * (1 + stretch[0] + stretch[0] ** 2 / 2) if free else length
                end, cost = self.cell(state, level, longer)
                return cost + jnp.sum(multiplier * end), (end, cost)

            def slope(*variables: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
                parts, (end, cost) = jax.grad(lagrangian, (0, 1, 2), has_aux=True)(*variables)
                gradient = jnp.concatenate(parts)
                return (end, gradient), (end, cost, gradient)

            def along(direction: Array) -> tuple[Array, ...]:
                tangents = (direction[:n], direction[n : n + free], direction[n + free :])
                variables = (state, jnp.zeros(free), level)
                return jax.jvp(slope, variables, tangents, has_aux=True)[1:]

            (jacobian, hessian), values = jax.vmap(along, out_axes=(1, None))(
                jnp.eye(n + free + len(level))
            )
            return *values, jacobian, hessian

        ends, costs, gradients, jacobians, hessians = jax.vmap(one, in_axes=-1, out_axes=-1)(
            point.states[:-1].T, point.levels.T, lengths, point.multipliers.T
        )
        slopes = Slopes(
            defects=ends.T - point.states[1:],
            by_states=gradients[:n].T - jnp.pad(point.multipliers[:-1], ((1, 0), (0, 0))),
            by_levels=gradients[n + free :].T,
            by_duration=gradients[n : n + free].T,
        )
        return costs.sum() + self.terminal_cost(point.states[-1]), slopes, jacobians, hessians

    def model(
        self,
        slopes: Slopes,
        jacobians: Float[Array, "state variables cells"],
        hessians: Float[Array, "variables variables cells"],
        final_slope: State,
        final_curvature: Float[Array, "state state"],
    ) -> Model:
        """Arrange a Newton system for the Riccati sweep. A free duration is a constant state."""
        n, free, cells = len(self.scale), int(self.free), len(self.shares)
        x = n + free
        gradient = jnp.concatenate([slopes.by_states, slopes.by_duration, slopes.by_levels], 1).T

        def widen(matrix: Array, column: Array) -> Array:
            return jnp.concatenate([matrix[:, :x], column[:, None], matrix[:, x:]], axis=1)

        flow, stage = widen(jacobians, slopes.defects.T), widen(hessians, gradient)
        constant = jnp.eye(flow.shape[1])[n : x + 1, :, None]
        flow = jnp.concatenate([flow, jnp.broadcast_to(constant, (free + 1, *flow.shape[1:]))])
        row = widen(gradient[None], jnp.zeros((1, cells)))
        stage = jnp.concatenate([stage[:x], row, stage[x:]])
        final = jnp.pad(final_curvature, (0, free + 1))
        final = final.at[:n, -1].set(final_slope).at[-1, :n].set(final_slope)
        return Model(jnp.moveaxis(flow, -1, 0), jnp.moveaxis(stage, -1, 0), final)

    def change(self, model: Model, sweep: Sweep) -> Point:
        """The step that minimises the model."""
        states, levels, multipliers = forward(model, sweep)
        n = len(self.scale)
        log_duration = states[0, n] if self.free else jnp.zeros(())
        return Point(states[:, :n], levels, log_duration, multipliers[:, :n])
