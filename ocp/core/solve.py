"""The one entry point for every solver."""

from dataclasses import replace

import equinox as eqx
import numpy as np

from ocp.core.differentiation import frozen, with_derivatives
from ocp.core.fastest import through_fastest
from ocp.core.method import Solver
from ocp.core.multistart import ranked
from ocp.core.problem import Problem
from ocp.core.protocol import Protocol
from ocp.core.scales import check_limits
from ocp.core.solution import SINGULAR, Solution
from ocp.core.status import Reason, Status
from ocp.core.system import Control
from ocp.runtime.arrays import is_traced
from ocp.runtime.errors import InputError, SolveError


def solve(
    problem: Problem, solver: Solver, guess: Solution | None = None, *, throw: bool = True
) -> Solution:
    """Solve `problem` by one method. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        guess: a solution of this problem or of a nearby one, by any solver. The answer is then
            the optimum next to it, and the solver searches further only if that fails.
        throw: raise `SolveError` unless solved. With False, read the solution's `status`; its
            derivatives are then NaN unless it is solved. Under `jit` and `vmap` raising takes
            a host callback, so prefer False there.
    """
    check_arguments(problem, guess, solver)
    fixed, guess = frozen((problem, guess))
    if is_traced(fixed, guess):
        solution = solver.search(fixed, guess)[0]
    else:
        check_limits(fixed)
        if (idle := idle_solution(fixed)) and is_traced(problem):
            raise InputError("The start is the target, where the optimum has no derivatives.")
        solution = idle or _solve_concrete(fixed, solver, guess)
    if is_traced(problem):
        solution = with_derivatives(solver, problem, solution)
    if not throw:
        return solution
    if is_traced(solution.status):
        message = "ocp.solve failed. Pass throw=False and read the solution's status."
        checked = (solution.cost, solution.protocol, solution.junctions)
        cost, protocol, junctions = eqx.error_if(checked, ~solution.status.solved, message)
        return replace(solution, cost=cost, protocol=protocol, junctions=junctions)
    if not solution.status.solved:
        raise SolveError(explain(solution), solution)
    return solution


def check_arguments(problem: Problem, guess: Solution | None, *solvers: Solver) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must come from ocp.minimal_work or the like, got {problem!r}.")
    for solver in solvers:
        if not isinstance(solver, Solver):
            raise InputError(f"Expected a solver such as InteriorPoint(), got {solver!r}.")
    if guess is None:
        return
    if not isinstance(guess, Solution):
        raise InputError(f"guess must be a Solution, such as report.solution, got {type(guess)}.")
    shapes = (guess.states.shape[1:], guess.protocol.values.shape[2:])
    if shapes != ((len(problem.fixed),), np.shape(problem.lower)):
        raise InputError("guess must be one solution with this problem's states and controls.")


def explain(solution: Solution) -> str:
    """The status in words, with the minimal time where that was the obstacle."""
    if solution.status.reason is not Reason.too_short:
        return solution.status.message
    least = float(solution.evidence["minimal_time"])
    return f"The minimal time is {least:.8g}. {solution.status.message}"


def _solve_concrete(problem: Problem, solver: Solver, guess: Solution | None) -> Solution:
    if objection := solver.objection(problem, guess):
        raise InputError(objection)
    solution = solver.search(problem, guess)[0]
    if guess is not None and solution.status.reason not in (Reason.solved, Reason.inaccurate):
        solution = ranked([solution, *solver.search(problem, None)])[0]
    if solution.status.reason in (Reason.solved, Reason.inaccurate):
        return solution

    def sharpen(roots: list[Solution]) -> Solution:
        return solver.refine(roots[0]) or roots[0]

    return through_fastest(problem, solver, [solution], sharpen)[0][0]


def idle_solution(problem: Problem) -> Solution | None:
    """The answer where the start is the target: stay there, which takes no time and no work."""
    control: Control | None = problem.holding_control()
    if control is None or (problem.initial != problem.target).any():
        return None
    zero = np.zeros(())
    duration = zero if problem.duration is None else problem.duration
    return Solution(
        problem=problem,
        status=Status(Reason.solved),
        cost=zero,
        protocol=Protocol(np.stack([zero, duration]), np.asarray(control)[None, None]),
        states=np.stack([problem.initial, problem.target]),
        costates=np.zeros((2, len(problem.fixed))),
        kinds=np.array([SINGULAR]),
        junctions=np.zeros(0),
        hamiltonian=zero,
        evidence={"residual": zero, "iterations": zero},
    )
