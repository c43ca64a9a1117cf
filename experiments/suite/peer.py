"""The peer: trapezoidal collocation in CasADi, solved by Ipopt from the suite's first guess."""

from collections.abc import Callable
from math import inf, nan
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from experiments.suite.entry import Entry

# The settings of the suite's reference runs.
OPTIONS: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.tol": 1e-8,
    "ipopt.max_iter": 1000,
    "ipopt.mu_strategy": "adaptive",
}
ACCURACY = 1e-6  # relative
_LADDER, _SLOW = (250, 500, 1000, 2000, 4000, 8000), 5.0  # intervals, and seconds


class Answer(NamedTuple):
    """The cost is NaN if Ipopt does not converge."""

    cost: float
    build_seconds: float
    solve_seconds: float


def as_accurate(build: Callable[[Any], Entry], cost: float) -> tuple[Answer, bool]:
    """The answer on the first mesh that comes close to `cost`, or the last tried; and which."""
    for intervals in _LADDER:
        answer = solve(build, intervals)
        error = abs(answer.cost / cost - 1)
        if error <= ACCURACY:
            return answer, True
        # The rule is of second order, and a higher power allows for luck.
        if not error * (intervals / _LADDER[-1]) ** 3 < ACCURACY or answer.solve_seconds > _SLOW:
            break
    return answer, False


def solve(build: Callable[[Any], Entry], intervals: int) -> Answer:
    """Transcribe a problem on a uniform mesh, and solve it."""
    import casadi

    started = perf_counter()
    program, arguments = _transcribe(casadi, build(casadi), intervals)
    solver = casadi.nlpsol("peer", "ipopt", program, OPTIONS)
    built = perf_counter()
    cost = float(solver(**arguments)["f"])
    solved = perf_counter()
    return Answer(cost if solver.stats()["success"] else nan, built - started, solved - built)


def _transcribe(casadi: Any, entry: Entry, intervals: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The nonlinear program, and the bounds and first guess that its solver takes."""
    states, controls, nodes = len(entry.initial), len(entry.lower), intervals + 1
    fractions = np.linspace(0.0, 1.0, nodes)

    # A column holds a node's state, its control and its own copy of a free duration. One shared
    # duration would put a dense row in Ipopt's linear systems.
    free = int(entry.duration is None)
    table = casadi.SX.sym("table", states + controls + free, nodes)
    low = (entry.state_lower or [-inf] * states) + entry.lower + [0.0] * free
    high = (entry.state_upper or [inf] * states) + entry.upper + [inf] * free
    guess_duration = [entry.guess_duration or 1.0] * free
    first = [np.concatenate([*entry.guess(s), guess_duration]) for s in fractions]

    x, u = table[:states, :], table[states : states + controls, :]
    durations = table[-1, :] if free else casadi.DM.ones(1, nodes) * entry.duration
    times = durations * casadi.DM(fractions).T
    rates, running, path = _node(casadi, entry).map(nodes)(times, x, u)
    start, end = casadi.vertsplit(x[:, 0]), casadi.vertsplit(x[:, -1])

    def trapezoids(rows: Any) -> Any:
        scaled = rows * casadi.repmat(durations, rows.size1(), 1)
        return (scaled[:, :-1] + scaled[:, 1:]) / (2 * intervals)

    cost = casadi.sum2(trapezoids(running + float(entry.least_time)))
    if entry.terminal_cost:
        cost += entry.terminal_cost(end)
    equal = casadi.vertcat(
        casadi.vec(x[:, 1:] - x[:, :-1] - trapezoids(rates)),
        *([casadi.vec(durations[1:] - durations[:-1])] if free else []),
        *_misses(start, entry.initial),
        *_misses(end, entry.target or [None] * states),
        *(entry.boundary(start, end) if entry.boundary else []),
    )
    below = casadi.vertcat(
        casadi.vec(path),
        *(entry.boundary_inequality(start, end) if entry.boundary_inequality else []),
    )
    program = {"x": casadi.vec(table), "f": cost, "g": casadi.vertcat(equal, below)}
    return program, {
        "x0": np.concatenate(first),
        "lbx": np.tile(low, nodes),
        "ubx": np.tile(high, nodes),
        "lbg": [0.0] * equal.numel() + [-inf] * below.numel(),
        "ubg": 0.0,
    }


def _node(casadi: Any, entry: Entry) -> Any:
    """The function from (time, state, control) to (rates, running cost, path constraints)."""
    t = casadi.SX.sym("t")
    x, u = casadi.SX.sym("x", len(entry.initial)), casadi.SX.sym("u", len(entry.lower))
    given = ([t] if entry.timed else []) + [casadi.vertsplit(x), casadi.vertsplit(u)]
    outputs = [
        casadi.vertcat(*entry.dynamics(*given)),
        entry.running_cost(*given) if entry.running_cost else 0.0,
        casadi.vertcat(*entry.path(*given)) if entry.path else casadi.SX(0, 1),
    ]
    return casadi.Function("node", [t, x, u], [casadi.SX(output) for output in outputs])


def _misses(state: list[Any], wanted: list[float | None]) -> list[Any]:
    return [x - value for x, value in zip(state, wanted, strict=True) if value is not None]
