"""A problem on a mesh, in scaled variables: multiple shooting with a simple control in each cell.

The control is constant in a cell. If a path constraint reads it, it is a ramp, since a staircase
would either break that constraint between the nodes or cost too much, both to first order.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ocp.core.problem import Problem
from ocp.core.side_conditions import SideConditions
from ocp.core.statement import Control, Course, Scalar, Sizes, State
from ocp.core.system import Guess
from ocp.runtime.arrays import Array
from ocp.runtime.columns import by_column
from ocp.runtime.module import Module

_FAR = 0.2  # in units of the state's scale
_SLACK = -1.0  # the value of a row that does not apply

Levels = Float[Array, " levels"]  # a cell's controls, with their range mapped to [0, 1]


class Point(NamedTuple):
    """The unknowns. `multipliers` belong to each cell's flow: they are minus the scaled costates
    at the cells' ends. `prices` belong to the cells' rows, and `end_prices` to the ends'."""

    states: Float[Array, "cells+1 state"]
    levels: Float[Array, "cells levels"]
    log_duration: Scalar
    multipliers: Float[Array, "cells state"]
    prices: Float[Array, "cells rows"]
    end_prices: Float[Array, " ends"]


class Rows(NamedTuple):
    """A value for each side condition: those of the cells, and those of the ends."""

    cells: Float[Array, "cells rows"]
    ends: Float[Array, " ends"]


class Values(NamedTuple):
    cost: Scalar
    defects: Float[Array, "cells state"]
    rows: Rows


class Transcription(Module):
    """States, costs and constraints are in units of `sizes`.

    A cell's rows are the Bézier points of the parabola through each limit's values at its start,
    middle and end. They are kept ≤ 0, and then so is the whole parabola. The last point is left
    to the next cell unless the control changes it. The ends' rows are the target, the boundary
    equalities and inequalities, and the limits at the last node.
    """

    problem: Problem
    fractions: Float[Array, " cells+1"]
    sizes: Sizes

    @property
    def side(self) -> SideConditions:
        return self.problem.side_conditions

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
    def nodes(self) -> int:
        """The values of each control in a cell."""
        return 1 + self.side.steered

    @property
    def walls(self) -> Bool[Array, "2 1 levels"]:
        """Which levels have a bound at 0, and which at 1."""
        return np.tile(self.side.walls(np.size(self.problem.lower)), self.nodes)[:, None]

    @property
    def is_free_start(self) -> Bool[Array, " state"]:
        return np.isin(range(len(self.scale)), self.side.free_start)

    @property
    def equalities(self) -> Bool[Array, " ends"]:
        count = len(self.scale) + self.side.counts[1]
        return np.arange(count + self.side.counts[2] + self.side.limit_count) < count

    @property
    def units(self) -> Rows:
        limits = jnp.tile(self.sizes.limits, 1 + self.nodes)[None]
        return Rows(limits, jnp.concatenate([self.scale, self.sizes.ends, self.sizes.limits]))

    @property
    def journey(self) -> Scalar:
        """How far the target is, up to 1. A miss is large or small beside that."""
        distance = jnp.abs(self.gap(self.problem.initial / self.scale)).max()
        return jnp.where(distance > 0, jnp.clip(distance / _FAR, 1e-4, 1.0), 1.0)

    def control(self, levels: Levels, at: Scalar | float = 0.5) -> Control:
        """The control at this fraction of a cell."""
        lower, upper = self.problem.lower, self.problem.upper
        ends = levels.reshape(self.nodes, *jnp.shape(lower))
        level = ends[0] + at * (ends[1] - ends[0]) if self.side.steered else ends[0]
        return lower + level * (upper - lower)

    def duration(self, log_duration: Scalar) -> Scalar:
        return jnp.exp(log_duration) if self.free else self.problem.duration

    def lengths(self, point: Point) -> Float[Array, " cells"]:
        return self.shares * self.duration(point.log_duration)

    def course(self, point: Point) -> Course:
        controls = jax.vmap(self.control)(point.levels)
        return Course(point.states * self.scale[None], controls, self.lengths(point))

    def levels(
        self, controls: Float[Array, "cells nodes *control"]
    ) -> Float[Array, "cells levels"]:
        lower, upper = self.problem.lower, self.problem.upper
        return jax.vmap(jax.vmap(lambda u: (u - lower) / (upper - lower)))(controls).reshape(
            len(controls), -1
        )

    def point(self, guess: Guess, prices: Rows | None = None) -> Point:
        """`prices` are in the problem's own units. The target's follow from the last costate."""
        levels = jnp.tile(self.levels(guess.controls[:, None]), self.nodes)
        states = self.pinned(guess.states / self.scale[None])
        multipliers = -guess.costates[1:] * (self.scale / self.sizes.cost)[None]
        units, count = self.units, len(self.scale)
        prices = prices or Rows(jnp.zeros((len(levels), 1)), jnp.zeros(len(units.ends) - count))
        ends = jnp.pad(prices.ends, (count, 0)) * units.ends / self.sizes.cost
        rest = jax.grad(lambda final: self.ending(states[0], final, ends))(states[-1])
        ends = ends.at[:count].set(
            jnp.where(np.array(self.problem.fixed), multipliers[-1] - rest, 0.0)
        )
        cells = prices.cells * units.cells / self.sizes.cost
        return Point(states, levels, jnp.log(guess.duration), multipliers, cells, ends)

    def pinned(self, states: Float[Array, "cells+1 state"]) -> Float[Array, "cells+1 state"]:
        """With the given components of the start in place."""
        first = jnp.where(self.is_free_start, states[0], self.problem.initial / self.scale)
        return jnp.concatenate([first[None], states[1:]])

    def gap(self, final: State) -> State:
        """The miss of the target, in its fixed components."""
        return jnp.where(
            np.array(self.problem.fixed), final - self.problem.target / self.scale, 0.0
        )

    def terminal_cost(self, final: State) -> Scalar:
        return self.problem.terminal_cost(final * self.scale) / self.sizes.cost

    def limits(self, state: State, levels: Levels, at: Scalar | float) -> Float[Array, " limits"]:
        return self.side.limits(state * self.scale, self.control(levels, at)) / self.sizes.limits

    def _applies(self, free: Bool[Array, " state"]) -> Bool[Array, " limits"]:
        """The limits that can be changed at an end with these free components."""
        side, reads = self.side, self.side.own(free).any()
        return np.append(free[list(side.floors + side.ceilings)], np.full(side.counts[0], reads))

    def end_rows(self, first: State, final: State) -> Float[Array, " ends"]:
        side = self.side
        if not side.is_constrained:
            return self.gap(final)
        applies = self._applies(~np.array(self.problem.fixed))
        applies[len(applies) - side.counts[0] :] &= not side.steered
        limits = side.limits(final * self.scale, self.problem.lower) / self.sizes.limits
        ends = side.ends(first * self.scale, final * self.scale) / self.sizes.ends
        return jnp.concatenate([self.gap(final), ends, jnp.where(applies, limits, _SLACK)])

    def ending(self, first: State, final: State, prices: Float[Array, " ends"]) -> Scalar:
        """The ends' part of the Lagrangian."""
        return self.terminal_cost(final) + jnp.sum(prices * self.end_rows(first, final))

    def step(
        self, state: State, levels: Levels, length: Scalar, part: Any = 0, parts: int = 1
    ) -> tuple[State, Scalar]:
        """The state and the cost after one of `parts` equal parts of a cell."""
        state, length = state * self.scale, length / parts
        if self.side.steered:
            end, cost = self.problem.varying_step(
                state, lambda at: self.control(levels, (part + at) / parts), length
            )
        else:
            end, cost = self.problem.step(state, self.control(levels), length)
        return end / self.scale, cost / self.sizes.cost

    def cell(
        self, state: State, levels: Levels, length: Scalar, is_first: Bool[Array, ""]
    ) -> tuple[State, Scalar, Float[Array, " rows"]]:
        """A cell's end, its cost and its rows."""
        if not self.side.limit_count:
            return *self.step(state, levels, length), jnp.zeros(0)

        def half(state: State, part: Scalar) -> tuple[State, tuple[Scalar, Array]]:
            end, cost = self.step(state, levels, length, part, 2)
            return end, (cost, self.limits(end, levels, (part + 1) / 2))

        end, (costs, (middle, last)) = jax.lax.scan(half, state, np.arange(2.0))
        first = self.limits(state, levels, 0.0)
        applies = self._applies(self.is_free_start)
        applies[len(applies) - self.side.counts[0] :] |= self.side.steered
        # From a given start on a limit, the middle Bézier point may be out of any control's reach.
        given, bezier = is_first & ~applies, 2 * middle - (first + last) / 2
        rows = [jnp.where(given, _SLACK, first), jnp.where(given, middle, bezier), last]
        return end, costs.sum(), jnp.concatenate(rows[: 1 + self.nodes])

    def cells(self, point: Point) -> tuple[Array, Array, Array, Array]:
        """The arguments of `cell`, with the cells on the last axis, to vectorise along."""
        return (
            point.states[:-1].T,
            point.levels.T,
            self.lengths(point),
            jnp.arange(len(point.levels)) == 0,
        )

    def lagrangian(self, point: Point, *cells: Array) -> tuple[Scalar, tuple[Array, Array]]:
        """The cells' part, at the multipliers of `point`; their ends and rows; and their costs."""
        ends, costs, rows = by_column(self.cell, *cells)
        outputs = jnp.concatenate([ends, rows])
        weights = jnp.concatenate([point.multipliers, point.prices], axis=1).T
        return costs.sum() + jnp.sum(weights * outputs), (outputs, costs)

    def evaluate(self, point: Point) -> Values:
        ends, costs, rows = by_column(self.cell, *self.cells(point))
        first, final = point.states[0], point.states[-1]
        cost = costs.sum() + self.terminal_cost(final)
        return Values(cost, ends.T - point.states[1:], Rows(rows.T, self.end_rows(first, final)))
