"""Differentiable optimal control of a levitated particle, and of your own systems.

Importing this package turns on float64 in JAX for the whole process.
"""

from ocp.cache import enable_cache
from ocp.certificate import Certificate, CertificateError, certify, verify_certificate
from ocp.comparison import Assessment, assess, comparison_protocol
from ocp.cross_check import cross_check
from ocp.custom import control_problem
from ocp.errors import InputError, SolveError
from ocp.gradient_check import check_gradients
from ocp.integration import Trajectory, integrate
from ocp.laboratory import Laboratory
from ocp.plot import plot
from ocp.problem import Problem
from ocp.problem_file import read_problem
from ocp.protocol import Protocol
from ocp.report import Report
from ocp.results import save
from ocp.solution import Solution
from ocp.solve import solve
from ocp.solver import Solver
from ocp.status import Status
from ocp.stored import load
from ocp.sweeps.engine import sweep
from ocp.sweeps.table import Sweep
from ocp.system import Guess, System
from ocp.systems.lagged import LaggedTrap
from ocp.systems.overdamped import OverdampedTrap
from ocp.systems.trap import Trap
from ocp.thermodynamics import Thermodynamics, thermodynamics
from ocp.transition import Transition, minimal_time, minimal_work

__all__ = [
    "Assessment",
    "Certificate",
    "CertificateError",
    "Guess",
    "InputError",
    "Laboratory",
    "LaggedTrap",
    "OverdampedTrap",
    "Problem",
    "Protocol",
    "Report",
    "Solution",
    "SolveError",
    "Solver",
    "Status",
    "Sweep",
    "System",
    "Thermodynamics",
    "Trajectory",
    "Transition",
    "Trap",
    "assess",
    "certify",
    "check_gradients",
    "comparison_protocol",
    "control_problem",
    "cross_check",
    "enable_cache",
    "integrate",
    "load",
    "minimal_time",
    "minimal_work",
    "plot",
    "read_problem",
    "save",
    "solve",
    "sweep",
    "thermodynamics",
    "verify_certificate",
]
