"""A chunk of problems on one fixed mesh, solved by one compiled program."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ocp.arrays import Array
from ocp.compilation import compiled
from ocp.errors import InputError
from ocp.problem import Problem
from ocp.solution import ARC_SYMBOLS, Solution
from ocp.solve import Solver, solve
from ocp.sweeps.cases import take
from ocp.sweeps.neighbours import by_distance, coordinates, growth
from ocp.sweeps.table import Sweep, blank
from ocp.thermodynamics import is_trap_problem

_SEEDS = 4  # problems tried from a cold start, before the whole chunk is left to go one by one
_SYMBOLS = np.frombuffer("".join(ARC_SYMBOLS[kind] for kind in (-1, 0, 1)).encode(), np.uint8)


class Solved(NamedTuple):
    """The rows that were solved, their places in the chunk, and their indices in `solutions`."""

    table: Sweep
    places: Int[Array, " solved"]
    indices: Int[Array, " solved"]
    solutions: Solution


def solve_chunk(
    problems: Problem, count: int, solver: Solver, size: int, *, together: bool
) -> Solved | None:
    """Solve a central problem from a cold start, and the rest from their neighbours.

    `together` solves them in step, as suits an accelerator. A CPU is faster at one after another,
    where each stops at its own last iteration and starts from the nearest one solved so far.
    """
    points = coordinates(problems, count)
    central = by_distance(points, np.median(points, axis=0))
    for first in central[:: -(-count // _SEEDS)]:
        try:
            seed = solve(take(problems, first), solver, throw=False)
        except InputError:
            continue
        if np.asarray(seed.status.code) == 0:
            break
    else:
        return None
    order, parents = (np.pad(x, (0, size - count), "edge") for x in growth(points, first))
    if together:
        found = _in_step(take(problems, order), solver, seed)
    else:
        found = _in_turn(take(problems, order), solver, seed, parents, np.array(count))
    solutions, work = jax.device_get(found)
    indices = np.flatnonzero(solutions.status.solved[:count])
    table = blank(len(indices), "solved")
    table.cost[:], table.duration[:] = solutions.cost[indices], solutions.duration[indices]
    table.work[:], table.arcs[:] = work[indices], _arcs(solutions.kinds[indices])
    return Solved(table, order[indices], indices, solutions)


@compiled
def _in_step(problems: Problem, solver: Solver, seed: Solution) -> tuple[Solution, Array]:
    solutions = eqx.filter_vmap(lambda one: solve(one, solver, seed, throw=False))(problems)
    return solutions, eqx.filter_vmap(_work)(solutions)


@compiled
def _in_turn(
    problems: Problem,
    solver: Solver,
    seed: Solution,
    parents: Int[Array, " size"],
    count: Int[Array, ""],
) -> tuple[Solution, Array]:
    numbers, rest = eqx.partition(seed, eqx.is_array)
    size = len(parents)

    def one(place: Array, carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
        """`sources` leads from each place to the nearest ancestor that was solved."""
        solutions, sources = carry
        source = sources[parents[place]]
        guess = eqx.combine(take(solutions, source), rest)
        found = solve(take(problems, place), solver, guess, throw=False)
        solutions = jax.tree.map(
            lambda stack, new: stack.at[place].set(new), solutions, eqx.filter(found, eqx.is_array)
        )
        return solutions, sources.at[place].set(jnp.where(found.status.solved, place, source))

    stack = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), numbers)
    stack, _ = jax.lax.fori_loop(1, count, one, (stack, jnp.zeros(size, int)))
    solutions = eqx.combine(stack, rest)
    return solutions, eqx.filter_vmap(_work)(solutions)


def _work(solution: Solution) -> Float[Array, ""]:
    """Between equilibria, the heat given off over all the constant pieces."""
    problem, protocol = solution.problem, solution.protocol
    if not is_trap_problem(problem):
        return jnp.full((), jnp.nan)
    if not problem.least_time:
        return solution.cost
    pieces = solution.states[:-1], protocol.values[:, 0], jnp.diff(protocol.edges)
    return jax.vmap(problem.system.step)(*pieces)[1].sum()


def _arcs(kinds: Int[Array, "rows pieces"]) -> list[str]:
    starts = np.diff(kinds, axis=1, prepend=2) != 0
    text, ends = (
        _SYMBOLS[kinds[starts] + 1].tobytes().decode(),
        starts.sum(axis=1).cumsum().tolist(),
    )
    return [text[start:end] for start, end in zip([0, *ends], ends, strict=False)]
