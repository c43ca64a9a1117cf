"""The paper's problems, and their cross-checked optima."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

import direct_methods
import ocp
import pmp
from experiments.paper.tables import Progress, Table, stacked
from experiments.virtual_experiment import PROBLEM_FILE
from ocp.certificate import Certificate, certify

# The compression of the main text, which the supplement's grid repeats with other k_max.
COMPRESSION = ocp.minimal_time(k_i=1, k_f=1.4, k_min=0, k_max=2)


@cache
def experiment() -> tuple[ocp.Transition, ocp.Laboratory]:
    """The expansion in 12.6 µs."""
    problem, laboratory = ocp.read_problem(PROBLEM_FILE)
    assert laboratory is not None
    return problem, laboratory


def varied(problem: ocp.Transition, **numbers: float | None) -> ocp.Transition:
    """The same problem but for some numbers. With no duration it asks for the minimal time."""
    given = {name: None if x is None else np.asarray(x, float) for name, x in numbers.items()}
    return replace(problem, **given)  # type: ignore[arg-type]


def optimum(problem: ocp.Transition) -> ocp.Solution:
    """Solved once, however many figures ask."""
    return _optimum(*_numbers(problem))


def least_time(problem: ocp.Transition) -> float:
    return float(optimum(varied(problem, duration=None)).cost)


def certificate(problem: ocp.Transition) -> Certificate:
    return _certificate(*_numbers(problem))


def swept(problems: Sequence[ocp.Transition], progress: Progress) -> Table:
    """A row for each problem, with NaN for the cost of any that the solvers did not confirm."""
    found = ocp.sweep(
        list(problems), direct_methods.InteriorPoint(), pmp.Shooting(), progress=progress
    )
    return stacked(
        [
            {
                "status": found.status.astype(str),
                "cost": np.where(found.solved, found.cost, np.nan),
                "arcs": np.where(found.solved, found.arcs.astype(str), ""),
            }
        ]
    )


def _numbers(problem: ocp.Transition) -> tuple[float, ...]:
    given = (problem.k_i, problem.k_f, problem.k_min, problem.k_max, problem.duration)
    return tuple(float(number) for number in given if number is not None)


@cache
def _optimum(k_i: float, k_f: float, k_min: float, k_max: float, *duration: float) -> ocp.Solution:
    problem = ocp.minimal_time(k_i, k_f, k_min, k_max)
    if duration:
        problem = ocp.minimal_work(k_i, k_f, k_min, k_max, *duration)
    return ocp.cross_check(problem, direct_methods.InteriorPoint(), pmp.Shooting()).solution


@cache
def _certificate(*numbers: float) -> Certificate:
    return certify(_optimum(*numbers), effort=1)
