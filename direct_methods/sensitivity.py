"""The derivative of a direct solution: one more Newton system, with a new right-hand side."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from direct_methods import riccati
from direct_methods.iterate import max_stiffness
from direct_methods.readout import read_in, read_out
from direct_methods.transcription import Point, Slopes, Transcription
from ocp.core.differentiation import along
from ocp.core.problem import Problem
from ocp.core.solution import Numbers, Solution
from ocp.core.statement import Scalar, State

# Each pass removes all but about 1 / stiffness of the error from regularising the target.
_PASSES = 3


def tangent(solution: Solution, nearby: Callable[[Scalar], Problem]) -> Numbers:
    mesh, point = read_in(solution)
    levels = jnp.clip(point.levels, 1e-15, 1 - 1e-15)
    mu = solution.evidence["barrier"] / mesh.sizes.cost
    walls = mu * mesh.shares[:, None] * (levels**-2 + (1 - levels) ** -2)
    stiffness = jax.lax.stop_gradient(max_stiffness(point))
    fixed = jnp.array(solution.problem.fixed)

    def moved(distance: Scalar, change: Point) -> tuple[Transcription, Point]:
        there = Transcription(nearby(distance), mesh.fractions, mesh.sizes)
        trial = jax.tree.map(lambda x, dx: x + distance * dx, point, change)
        first = (there.problem.initial / mesh.scale)[None]
        return there, trial._replace(states=jnp.concatenate([first, trial.states[1:]]))

    def conditions(there: Transcription, trial: Point) -> tuple[Slopes, State]:
        missed = stiffness * there.gap(trial.states[-1])
        return there.expand(trial)[1], jnp.where(fixed, missed, -there.target_multiplier(trial))

    _, _, jacobians, hessians = mesh.expand(point)
    curvature = jax.hessian(mesh.terminal_cost)(point.states[-1]) + stiffness * jnp.diag(fixed)

    def improve(_: int, change: Point) -> Point:
        slopes, final = along(lambda distance: conditions(*moved(distance, change)))
        slopes = slopes._replace(by_levels=slopes.by_levels + walls * change.levels)
        model = mesh.model(slopes, jacobians, hessians, final, curvature)
        sweep = riccati.backward(model, walls, jnp.zeros(()) if mesh.free else None)
        return jax.tree.map(jnp.add, change, mesh.change(model, sweep))

    change = jax.lax.fori_loop(0, _PASSES, improve, jax.tree.map(jnp.zeros_like, point))

    def lagrangian(distance: Scalar) -> Scalar:
        there, trial = moved(distance, jax.tree.map(jnp.zeros_like, point))
        cost, defects = there.evaluate(trial)
        priced = jnp.sum(mesh.target_multiplier(point) * there.gap(trial.states[-1]))
        return cost + jnp.sum(point.multipliers * defects) + priced

    numbers = along(lambda distance: read_out(*moved(distance, change))[0])
    # The cost is stationary, so its derivative needs no solve, and `jit` drops what is unused.
    return numbers._replace(cost=along(lagrangian) * mesh.sizes.cost)
