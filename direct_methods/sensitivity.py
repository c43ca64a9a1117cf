"""The derivative of a direct solution: one more Newton system, with a new right-hand side.

The system is the Lagrangian's Hessian, which is symmetric. So reverse mode solves the same one,
once, however many numbers the problem has.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from direct_methods import riccati
from direct_methods.expansion import change_of, expand, model_of
from direct_methods.iterate import MAX_CELL_STIFFNESS, clearances, max_stiffness, springs_of
from direct_methods.readout import read_in, read_out
from direct_methods.transcription import Point, Rows, Transcription
from ocp.core.method import Change
from ocp.core.problem import Problem
from ocp.core.solution import Numbers, Solution
from ocp.core.statement import Scalar
from ocp.runtime.arrays import Array

# Each pass removes all but about 1 / stiffness of the error from making the rows springs.
_PASSES = 3
_INSIDE = 1e-15  # A level's distance from a bound is rounded to this on the way through a Solution.
_FLAT = 1e-14  # the curvature that stands in for none, as of a parameter that nothing depends on


def linearised(solution: Solution, change: Change) -> Numbers:
    mesh, point = read_in(solution)
    mu = jax.lax.stop_gradient(solution.evidence["barrier"] / mesh.sizes.cost)
    held = jax.lax.stop_gradient(point)
    rows = Rows(held.prices, held.end_prices)
    springs = springs_of(mesh, rows, mu, MAX_CELL_STIFFNESS, max_stiffness(held))
    slack = jnp.maximum(clearances(mesh, held.levels), _INSIDE)
    walls = mu * mesh.shares[:, None] * jnp.sum(mesh.walls / slack**2, axis=0)
    # The barrier holds each inequality at −mu / price.
    gives = Rows(
        *(jnp.where(s.equal, 0.0, s.mu / z**2) for s, z in zip(springs, rows, strict=True))
    )

    def on(problem: Problem, point: Point) -> tuple[Transcription, Point]:
        there = replace(mesh, problem=problem)
        return there, point._replace(states=there.pinned(point.states))

    def lagrangian(problem: Problem, point: Point) -> Scalar:
        """Without the barrier, which depends on no problem."""
        there, point = on(problem, point)
        cost, defects, (cells, ends) = there.evaluate(point)
        pairs = (point.multipliers, defects), (point.prices, cells), (point.end_prices, ends)
        return cost + sum(jnp.sum(price * value) for price, value in pairs)

    def conditions(problem: Problem, point: Point) -> Point:
        return jax.grad(lagrangian, 1)(problem, point)

    def hessian(step: Point) -> Point:
        found = jax.jvp(lambda point: conditions(mesh.problem, point), (point,), (step,))[1]
        return found._replace(
            levels=found.levels + walls * step.levels,
            prices=found.prices - gives.cells * step.prices,
            end_prices=found.end_prices - gives.ends * step.end_prices,
        )

    fixed_mesh = jax.lax.stop_gradient(mesh)
    about = expand(fixed_mesh, held)
    rigidity = Rows(*(1 / (1 / s.stiffness + give) for s, give in zip(springs, gives, strict=True)))

    def solve(right: Point) -> Point:
        def improve(_: int, step: Point) -> Point:
            left = jax.tree.map(jnp.subtract, hessian(step), right)
            force = Rows(rigidity.cells * left.prices, rigidity.ends * left.end_prices)
            model = model_of(fixed_mesh, about, left, force, rigidity)
            sweep = riccati.backward(model, walls + _FLAT * mesh.shares[:, None], _FLAT)
            return jax.tree.map(
                jnp.add, step, change_of(fixed_mesh, about, model, sweep, force, rigidity)[0]
            )

        return jax.lax.fori_loop(0, _PASSES, improve, jax.tree.map(jnp.zeros_like, right))

    pushed = change.of(lambda problem: jax.tree.map(jnp.negative, conditions(problem, point)))
    # As one vector, because JAX cannot transpose the solve if a part of `pushed` is constant.
    flat, unravel = ravel_pytree(pushed)

    def flatly(function: Callable[[Point], Point]) -> Callable[[Array], Array]:
        return lambda vector: ravel_pytree(function(unravel(vector)))[0]

    step = unravel(
        jax.lax.custom_linear_solve(
            flatly(hessian), flat, lambda _, right: flatly(solve)(right), symmetric=True
        )
    )
    numbers = change.of(lambda *moved: read_out(*on(*moved))[0], (point, step))
    # The cost is stationary, so its derivative needs no solve, and `jit` drops what is unused.
    return numbers._replace(cost=change.of(lambda p: lagrangian(p, point)) * mesh.sizes.cost)
