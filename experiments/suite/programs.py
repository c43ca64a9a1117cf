"""An entry as CasADi's nonlinear program, in the form that suits each of its solvers."""

from math import inf
from typing import Any, NamedTuple

import casadi
import numpy as np

from experiments.suite.entry import Entry


class Program(NamedTuple):
    functions: dict[str, Any]  # for `nlpsol`
    arguments: dict[str, Any]  # for its solver: the bounds and the first guess


class _Rows(NamedTuple):
    values: Any
    equal: bool  # to zero, and otherwise at most zero


def collocation(entry: Entry, intervals: int) -> Program:
    """The trapezoidal rule, as in the suite's reference runs."""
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
    durations = table[-1, :] if free else casadi.DM(np.full((1, nodes), entry.duration))
    times = durations * casadi.DM(fractions).T
    rates, running, path = _node(entry).map(nodes)(times, x, u)

    def trapezoids(rows: Any) -> Any:
        scaled = rows * casadi.repmat(durations, rows.size1(), 1)
        return (scaled[:, :-1] + scaled[:, 1:]) / (2 * intervals)

    cost, reached, within = _ending(entry, x[:, 0], x[:, -1])
    rows = [
        _Rows(x[:, 1:] - x[:, :-1] - trapezoids(rates), True),
        _Rows(durations[1:] - durations[:-1] if free else casadi.SX(0, 1), True),
        _misses(x[:, 0], entry.initial),
        reached,
        _Rows(path, False),
        within,
    ]
    cost += casadi.sum2(trapezoids(running))
    return _program(table, cost, rows, np.concatenate(first), *np.tile([low, high], nodes))


def stages(entry: Entry, intervals: int) -> Program:
    """Multiple shooting by RK4, with the unknowns and the rows in order of time, as Fatrop needs.

    No row may reach past the next stage. So a free duration rides along with the state, and so
    does the first state where a condition ties the ends together.
    """
    states, free = len(entry.initial), int(entry.duration is None)
    tied = states * bool(entry.boundary or entry.boundary_inequality)
    size = states + tied + free
    low = (entry.state_lower or [-inf] * states) + [-inf] * tied + [0.0] * free + entry.lower
    high = (entry.state_upper or [inf] * states) + [inf] * (tied + free) + entry.upper
    riders = entry.guess(0.0)[0][:tied] + [entry.guess_duration or 1.0] * free
    fractions = np.linspace(0.0, 1.0, intervals + 1)
    first = np.concatenate([[*x, *riders, *u] for x, u in map(entry.guess, fractions)])

    table = casadi.SX.sym("table", len(low), intervals + 1)
    y, u = table[:size, :], table[size:, :-1]
    step = _step(entry, size, intervals).map(intervals)
    ends, costs, path, last_path = step(casadi.DM(fractions[:-1]).T, y[:, :-1], u)
    gaps = y[:, 1:] - ends
    rows = [
        row for i in range(intervals) for row in (_Rows(gaps[:, i], True), _Rows(path[:, i], False))
    ]
    copy = y[states : states + tied, :]
    rows[1:1] = [_misses(y[:states, 0], entry.initial), _Rows(copy[:, 0] - y[:tied, 0], True)]
    cost, *ending = _ending(entry, copy[:, -1], y[:states, -1])
    rows += [_Rows(last_path[:, -1], False), *ending]
    used = table.numel() - len(entry.lower)  # The last stage has no control.
    numbers = first, *np.tile([low, high], intervals + 1)
    unknowns = casadi.vec(table)[:used]
    return _program(unknowns, cost + casadi.sum2(costs), rows, *(x[:used] for x in numbers))


def _step(entry: Entry, size: int, intervals: int) -> casadi.Function:
    """From (fraction, stage, control) to the next stage, the cost and `path` at both ends."""
    node, states = _node(entry), len(entry.initial)
    s, y, u = casadi.SX.sym("s"), casadi.SX.sym("y", size), casadi.SX.sym("u", len(entry.lower))
    duration = y[-1] if entry.duration is None else entry.duration
    t, x, h = s * duration, y[:states], duration / intervals
    slopes: list[Any] = [casadi.vertcat(*node(t, x, u)[:2])]
    for share in (0.5, 0.5, 1.0):
        at = node(t + share * h, x + share * h * slopes[-1][:states], u)
        slopes.append(casadi.vertcat(*at[:2]))
    change = h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    end = x + change[:states]
    paths = node(t, x, u)[2], node(t + h, end, u)[2]
    outputs = [casadi.vertcat(end, y[states:, 0]), change[-1], *paths]
    return casadi.Function("step", [s, y, u], outputs, {"cse": True})


def _node(entry: Entry) -> casadi.Function:
    """The function from (time, state, control) to (rates, running cost, path constraints)."""
    t = casadi.SX.sym("t")
    x, u = casadi.SX.sym("x", len(entry.initial)), casadi.SX.sym("u", len(entry.lower))
    given = ([t] if entry.timed else []) + [casadi.vertsplit(x), casadi.vertsplit(u)]
    outputs = [
        casadi.vertcat(*entry.dynamics(*given)),
        (entry.running_cost(*given) if entry.running_cost else 0.0) + float(entry.least_time),
        casadi.vertcat(*entry.path(*given)) if entry.path else casadi.SX(0, 1),
    ]
    return casadi.Function("node", [t, x, u], [casadi.SX(output) for output in outputs])


def _ending(entry: Entry, first: Any, last: Any) -> tuple[Any, _Rows, _Rows]:
    """The terminal cost, and the equalities and inequalities that hold at the end."""
    start, end = casadi.vertsplit(first), casadi.vertsplit(last)
    misses = _misses(last, entry.target or [None] * len(end)).values
    equal = entry.boundary(start, end) if entry.boundary else []
    below = entry.boundary_inequality(start, end) if entry.boundary_inequality else []
    cost = entry.terminal_cost(end) if entry.terminal_cost else 0.0
    return cost, _Rows(casadi.vertcat(misses, *equal), True), _Rows(casadi.vertcat(*below), False)


def _misses(state: Any, wanted: list[float | None]) -> _Rows:
    misses = [state[i] - value for i, value in enumerate(wanted) if value is not None]
    return _Rows(casadi.vertcat(*misses), True)


def _program(
    unknowns: Any, cost: Any, rows: list[_Rows], first: Any, low: Any, high: Any
) -> Program:
    values = casadi.vertcat(*(casadi.vec(row.values) for row in rows))
    floors = np.concatenate([np.full(row.values.numel(), 0 if row.equal else -inf) for row in rows])
    return Program(
        {"x": casadi.vec(unknowns), "f": cost, "g": values},
        {"x0": first, "lbx": low, "ubx": high, "lbg": floors, "ubg": 0.0},
    )
