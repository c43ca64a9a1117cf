"""Derivatives of solutions, by the implicit function theorem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ocp.core.method import Solver
from ocp.core.problem import Problem
from ocp.core.solution import Numbers, Solution
from ocp.core.statement import Scalar
from ocp.runtime.arrays import Array, is_traced
from ocp.runtime.compilation import compiled
from ocp.runtime.settings import own_settings


def frozen(tree: Any) -> Any:
    """The same values with no derivatives. Under `grad` alone, that makes them concrete."""

    def freeze(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        leaf = jax.lax.stop_gradient(leaf)
        return leaf if is_traced(leaf) else jax.device_get(jnp.asarray(leaf, jnp.result_type(leaf)))

    return jax.tree.map(freeze, tree) if is_traced(tree) else tree


def along(function: Callable[[Scalar], Any]) -> Any:
    """The derivative at 0 of a function of one number."""
    return jax.jvp(function, (jnp.zeros(()),), (jnp.ones(()),))[1]


def with_derivatives(solver: Solver, problem: Problem, solution: Solution) -> Solution:
    """`solution`, found for the frozen `problem`, made a differentiable function of it."""
    return replace(solution, problem=problem, **_tied(problem, solution, solver)._asdict())


@eqx.filter_custom_jvp
def _tied(problem: Problem, solution: Solution, solver: Solver) -> Numbers:
    return Numbers.of(solution)


@_tied.def_jvp
@own_settings()
def _tied_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Numbers, Numbers]:
    """One linear solve for each number that moves. Their sum is a linear map that JAX can
    transpose, and it is built from tied values, so higher derivatives are right too."""
    problem, solution, solver = primals
    numbers = _tied(problem, solution, solver)
    moving = jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)
    flags = tuple(
        flag
        for flag, leaf in zip(
            jax.tree.leaves(moving),
            jax.tree.leaves(problem, is_leaf=lambda x: x is None),
            strict=True,
        )
        if leaf is not None
    )
    columns = _jacobian(solver, replace(solution, problem=problem, **numbers._asdict()), flags)
    change = ravel_pytree(tangents[0])[0].astype(float)
    return numbers, jax.tree.map(lambda column: jnp.tensordot(change, column, axes=1), columns)


@compiled
def _jacobian(solver: Solver, solution: Solution, moving: tuple[bool, ...]) -> Numbers:
    leaves, structure = jax.tree.flatten(solution.problem)
    flat, unravel = ravel_pytree([leaf for leaf, m in zip(leaves, moving, strict=True) if m])

    def column(direction: Array) -> Numbers:
        def nearby(distance: Scalar) -> Problem:
            moved = iter(unravel(flat + distance * direction))
            mixed = [next(moved) if m else leaf for leaf, m in zip(leaves, moving, strict=True)]
            return jax.tree.unflatten(structure, mixed)

        return solver.tangent(solution, nearby)

    poison = jnp.where(solution.status.solved, 1.0, jnp.nan)
    return jax.tree.map(lambda x: x * poison, jax.vmap(column)(jnp.eye(len(flat))))
