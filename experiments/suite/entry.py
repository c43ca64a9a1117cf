"""One problem of the suite, in a form that JAX and CasADi can both evaluate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Guess = Callable[[float], tuple[list[float], list[float]]]


@dataclass(frozen=True, kw_only=True)
class Entry:
    """The arguments of `ocp.control_problem`, with the suite's cost and first guess.

    The dynamics, the running cost and `path` take `(state, control)`, or `(time, state, control)`
    if `timed`. The control is always a vector. Functions read their arguments by position and
    return a list, or a scalar for a cost.

    Attributes:
        initial, target: `None` leaves a component free, or the whole target.
        duration: `None` leaves it free.
        terminal_cost: a function of the final state.
        path: kept ≤ 0 at all times.
        boundary, boundary_inequality: functions of the initial and final states, kept = 0 and ≤ 0.
        published: the suite's cost on its own trapezoidal mesh, as a quantity to minimise.
        guess: the suite's first (state, control), given the fraction of the duration.
        guess_duration: the suite's first duration, where that is free.
    """

    dynamics: Callable[..., list[Any]]
    initial: list[float | None]
    target: list[float | None] | None = None
    lower: list[float]
    upper: list[float]
    duration: float | None = None
    running_cost: Callable[..., Any] | None = None
    terminal_cost: Callable[[Any], Any] | None = None
    least_time: bool = False
    state_lower: list[float] | None = None
    state_upper: list[float] | None = None
    path: Callable[..., list[Any]] | None = None
    boundary: Callable[[Any, Any], list[Any]] | None = None
    boundary_inequality: Callable[[Any, Any], list[Any]] | None = None
    timed: bool = False
    published: float
    guess: Guess
    guess_duration: float | None = None


def constant(state: list[float], control: list[float]) -> Guess:
    """A guess that holds one state and one control throughout."""
    return line(state, state, control)


def line(start: list[float], end: list[float], control: list[float]) -> Guess:
    """A guess whose state moves uniformly from `start` to `end`, under a constant control."""
    return lambda s: ([a + s * (b - a) for a, b in zip(start, end, strict=True)], list(control))
