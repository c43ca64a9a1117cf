"""The one entry point for every solver."""

from dataclasses import replace

import equinox as eqx
import numpy as np

from ocp.arrays import is_traced
from ocp.differentiation import frozen, with_derivatives
from ocp.errors import InputError, SolveError
from ocp.problem import Problem
from ocp.protocol import Protocol
from ocp.scales import check_limits
from ocp.solution import SINGULAR, Solution
from ocp.solver import Solver, ranked
from ocp.status import Reason, Status
from ocp.system import Control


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
    quickest = problem.quickest()
    if solution.status.solved or quickest is None or solution.status.reason is Reason.inaccurate:
        return solution
    rough = solver.search(quickest, None)[0]
    fastest = (rough.status.solved and solver.refine(rough)) or rough
    if not fastest.status.solved:
        return solution
    if problem.duration < fastest.cost - abs(fastest.cost - rough.cost):
        return too_short(solution, float(fastest.cost))
    return ranked([solution, *solver.search(problem, waiting(problem, fastest))])[0]


def too_short(attempt: Solution, minimal_time: float) -> Solution:
    evidence = {**attempt.evidence, "minimal_time": np.float64(minimal_time)}
    status, cost = Status(Reason.too_short), np.float64(np.nan)
    return replace(attempt, status=status, cost=cost, evidence=evidence)


def waiting(problem: Problem, fastest: Solution) -> Solution:
    """A guess that is sure to be feasible: the fastest protocol, then a wait at the target."""
    edges, values = fastest.protocol.edges, fastest.protocol.values
    if problem.duration <= edges[-1]:
        return fastest
    hold = np.full_like(values[:1], problem.holding_control())
    return replace(
        fastest,
        protocol=Protocol(np.append(edges, problem.duration), np.concatenate([values, hold])),
        states=np.concatenate([fastest.states, fastest.states[-1:]]),
        costates=np.concatenate([fastest.costates, fastest.costates[-1:]]),
        kinds=np.append(fastest.kinds, SINGULAR),
        junctions=np.append(fastest.junctions, edges[-1]),
    )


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
