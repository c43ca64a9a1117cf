"""Differentiable optimal control of a levitated particle, and of your own systems.

Importing this package turns on float64 in JAX for the whole process.
"""

from ocp.errors import InputError, SolveError
from ocp.integration import Trajectory, integrate
from ocp.problem import Problem, control_problem
from ocp.protocol import Protocol
from ocp.report import Report
from ocp.solution import Solution
from ocp.status import Status
from ocp.system import Guess, System
from ocp.systems.trap import Trap
from ocp.transition import Transition, minimal_time, minimal_work

__all__ = [
    "Guess",
    "InputError",
    "Problem",
    "Protocol",
    "Report",
    "Solution",
    "SolveError",
    "Status",
    "System",
    "Trajectory",
    "Transition",
    "Trap",
    "control_problem",
    "integrate",
    "minimal_time",
    "minimal_work",
]
