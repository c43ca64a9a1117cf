"""The peers: CasADi's Ipopt and Fatrop, from the suite's first guess."""

from collections.abc import Callable
from math import nan
from multiprocessing import TimeoutError, get_context
from time import perf_counter
from typing import Any, NamedTuple

from experiments.suite.entry import Entry

SOLVERS = "ipopt", "fatrop"
ACCURACY = 1e-6  # relative
_LADDER, _SLOW = (250, 500, 1000, 2000, 4000, 8000), 5.0  # intervals, and seconds
_GIVE_UP = 90.0  # seconds for the whole ladder
_SETTINGS = {"print_level": 0, "tol": 1e-8, "max_iter": 1000}  # of the suite's reference runs


class Answer(NamedTuple):
    """The cost is NaN if the solver does not converge."""

    cost: float
    seconds: float

    def is_near(self, cost: float) -> bool:
        return abs(self.cost / cost - 1) <= ACCURACY


def as_accurate(solver: str, build: Callable[[Any], Entry], cost: float) -> Answer:
    """The answer on the first mesh that comes close to `cost`, or the last tried.

    It runs in a process apart, since Fatrop never returns from some problems.
    """
    with get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_climb, (solver, build, cost)).get(_GIVE_UP)
        except TimeoutError:
            return Answer(nan, nan)


def _climb(solver: str, build: Callable[[Any], Entry], cost: float) -> Answer:
    for intervals in _LADDER:
        answer = solve(solver, build, intervals)
        # The error is of second order, and a higher power allows for luck.
        hope = abs(answer.cost / cost - 1) * (intervals / _LADDER[-1]) ** 3 < ACCURACY
        if answer.is_near(cost) or not hope or answer.seconds > _SLOW:
            break
    return answer


def solve(solver: str, build: Callable[[Any], Entry], intervals: int) -> Answer:
    """On a uniform mesh. Only the solver's call is timed."""
    import casadi

    from experiments.suite import programs

    entry = build(casadi)
    options: dict[str, Any] = {"print_time": False, "show_eval_warnings": False}
    if solver == "ipopt":
        program = programs.collocation(entry, intervals)
        options["ipopt"] = _SETTINGS | {"sb": "yes", "mu_strategy": "adaptive"}
    else:
        program = programs.stages(entry, intervals)
        equality = (program.arguments["lbg"] == 0).tolist()
        options |= {"fatrop": _SETTINGS, "structure_detection": "auto", "equality": equality}
    function = casadi.nlpsol("peer", solver, program.functions, options)
    began = perf_counter()
    cost = float(function(**program.arguments)["f"])
    return Answer(cost if function.stats()["success"] else nan, perf_counter() - began)
