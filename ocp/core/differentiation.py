"""Derivatives of solutions, by the implicit function theorem."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ocp.core.method import Change, Solver
from ocp.core.problem import Problem
from ocp.core.solution import Numbers, Solution
from ocp.runtime.compilation import compiled
from ocp.runtime.settings import own_settings


def with_derivatives(solver: Solver, problem: Problem, solution: Solution) -> Solution:
    """`solution`, found for the frozen `problem`, made a differentiable function of it."""
    return replace(solution, problem=problem, **_tied(problem, solution, solver)._asdict())


@eqx.filter_custom_jvp
def _tied(problem: Problem, solution: Solution, solver: Solver) -> Numbers:
    return Numbers.of(solution)


@_tied.def_jvp
@own_settings()
def _tied_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Numbers, Numbers]:
    """The solver's tangent is built from tied values, so higher derivatives are right too."""
    problem, solution, solver = primals
    numbers = _tied(problem, solution, solver)
    tied = replace(solution, problem=problem, **numbers._asdict())
    return numbers, _tangent(solver, tied, tangents[0])


@compiled
def _tangent(solver: Solver, solution: Solution, change: Problem) -> Numbers:
    """`change` has None for each number that does not move."""
    is_moving = jax.tree.map(lambda _, x: x is not None, solution.problem, change)
    moving, rest = eqx.partition(solution.problem, is_moving)
    poison = jnp.where(solution.status.solved, 1.0, jnp.nan)
    found = solver.linearised(solution, Change(moving, rest, change))
    return jax.tree.map(lambda x: x * poison, found)
