"""The one entry point for every solver."""

from dataclasses import replace

import equinox as eqx
import numpy as np

from ocp.core.differentiation import frozen, with_derivatives
from ocp.core.explanation import explain
from ocp.core.fastest import through_fastest
from ocp.core.jumps import control_moves_a_jump, guarded, may_jump
from ocp.core.method import Solver
from ocp.core.multistart import ranked
from ocp.core.problem import Problem
from ocp.core.protocol import Protocol
from ocp.core.scales import check_limits
from ocp.core.snapshot import snapshot, with_original
from ocp.core.solution import SINGULAR, Solution
from ocp.core.statement import Control
from ocp.core.status import Reason, Status
from ocp.runtime.arrays import is_traced, namespace
from ocp.runtime.errors import InputError, SolveError
from ocp.runtime.settings import own_settings


@own_settings()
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
    taken = snapshot(problem)
    fixed, guess = frozen((taken, as_guess(guess)))
    if is_traced(fixed, guess):
        solution = reviewed(solver.search(fixed, guess)[0])
    else:
        fixed = with_original(fixed, frozen(problem))
        check_limits(fixed)
        if (idle := idle_solution(fixed)) and is_traced(taken):
            raise InputError("The start is the target, where the optimum has no derivatives.")
        solution = idle or reviewed(_solve_concrete(fixed, solver, guess))
    if throw and not is_traced(solution.status) and not solution.status.solved:
        raise SolveError(explain(solution), replace(solution, problem=problem))
    if is_traced(taken):
        solution = with_derivatives(solver, guarded(taken, solution.protocol)[0], solution)
    if throw and is_traced(solution.status):
        message = "ocp.solve failed. Pass throw=False and read the solution's status."
        solution = eqx.error_if(solution, ~solution.status.solved, message)
    return replace(solution, problem=problem)


def reviewed(solution: Solution) -> Solution:
    """Not solved after all, if it crosses a jump that the solvers' derivatives could not see."""
    if not may_jump(solution.problem):
        return solution
    blind = solution.status.solved & control_moves_a_jump(solution.problem, solution.protocol)
    code = namespace(blind).where(blind, np.int32(Reason.not_smooth), solution.status.code)
    return replace(solution, status=Status(code))


def as_guess(guess: Solution | None) -> Solution | None:
    """The guess, with its own problem as a snapshot too."""
    return None if guess is None else replace(guess, problem=snapshot(guess.problem))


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
