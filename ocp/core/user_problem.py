"""Problems on users' own systems."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ocp.core.problem import Problem, Requirement, finite, number
from ocp.core.sizing import first_duration
from ocp.core.statement import Control, Scalar, State
from ocp.core.system import System
from ocp.core.user_functions import checked_recording
from ocp.runtime.compilation import compiled
from ocp.runtime.errors import InputError


class ControlProblem(Problem):
    """A problem on any system, with its numbers given outright."""

    system: System
    initial: State
    target: State
    lower: Control
    upper: Control
    duration: Scalar | None
    time_scale: Scalar
    fixed: tuple[bool, ...] = eqx.field(static=True)
    least_time: bool = eqx.field(static=True)

    def requirements(self) -> Iterator[Requirement]:
        for name in ("initial", "target", "lower", "upper"):
            yield finite(name, getattr(self, name))
        yield (
            self.lower < self.upper,
            lambda: f"lower ({self.lower}) must be below upper ({self.upper}).",
        )
        yield from super().requirements()
        yield self.time_scale > 0, lambda: f"time_scale must be positive, got {self.time_scale}."


class FunctionSystem(System):
    """A system made of plain functions, or of callable modules."""

    flow: Callable[[State, Control], State]
    running: Callable[[State, Control], Scalar] | None
    terminal: Callable[[State], Scalar] | None

    def dynamics(self, state: State, control: Control) -> State:
        return jnp.asarray(self.flow(state, control), float)

    def running_cost(self, state: State, control: Control) -> Scalar:
        return jnp.asarray(self.running(state, control) if self.running else 0.0, float)

    def terminal_cost(self, state: State) -> Scalar:
        return jnp.asarray(self.terminal(state) if self.terminal else 0.0, float)


def _kept(name: str, function: Any, state: State, *control: Control) -> Any:
    """A function as it computes now. One that holds arrays stays, to be differentiated by them."""
    if function is None and name != "dynamics":
        return None
    recorded = checked_recording(name, function, state, *control)
    return function if any(map(eqx.is_array, jax.tree.leaves(function))) else recorded


@compiled
def _first_duration(problem: Problem) -> Scalar:
    return jax.lax.stop_gradient(first_duration(problem.system, problem))


def control_problem(
    system: System | Callable[[State, Control], State],
    *,
    initial: Sequence[float] | State,
    lower: float | Control,
    upper: float | Control,
    target: Sequence[float | None] | State | None = None,
    duration: float | Scalar | None = None,
    running_cost: Callable[[State, Control], Scalar] | None = None,
    terminal_cost: Callable[[State], Scalar] | None = None,
    least_time: bool = False,
    time_scale: float | Scalar | None = None,
) -> ControlProblem:
    """A problem on your own system.

    Args:
        system: a `System`, or a function `(state, control) -> d state / dt`.
        initial: the state at time 0.
        lower, upper: the box on the control: scalars for one control, vectors for several.
        target: the final state. `None` leaves all of it free, or one component.
        duration: `None` leaves it free.
        running_cost, terminal_cost: functions of `(state, control)` and of the final state.
            A `System` brings its own.
        least_time: minimise the duration in place of those costs.
        time_scale: a rough duration, from which a free one is sought. The default is estimated
            from the dynamics.

    A plain function is read now, so later changes to what it reads do not reach this problem.
    """
    if isinstance(system, System) and (running_cost or terminal_cost):
        raise InputError("A System brings its own costs: define them as its methods.")
    if least_time and (duration is not None or running_cost or terminal_cost):
        raise InputError("least_time=True takes no duration, running_cost or terminal_cost.")
    start, low, high = number("initial", initial), number("lower", lower), number("upper", upper)
    if start.ndim != 1:
        raise InputError(f"initial must be a vector, got shape {start.shape}.")
    if low.shape != high.shape or low.ndim > 1:
        raise InputError(
            f"lower and upper must be two scalars or two vectors of one length, "
            f"got shapes {low.shape} and {high.shape}."
        )
    ends = [None] * len(start) if target is None else list(target)
    if len(ends) != len(start):
        raise InputError(f"target has {len(ends)} components, but initial has {len(start)}.")
    given = (system, running_cost, terminal_cost)
    if isinstance(system, System):
        given = (system.dynamics, system.running_cost, system.terminal_cost)
    functions = FunctionSystem(
        _kept("dynamics", given[0], start, low),
        _kept("running_cost", given[1], start, low),
        _kept("terminal_cost", given[2], start),
    )
    scale = time_scale if duration is None else duration
    problem = ControlProblem(
        system=system if isinstance(system, System) else functions,
        initial=start,
        target=number("target", [x if e is None else e for x, e in zip(start, ends, strict=True)]),
        lower=low,
        upper=high,
        duration=None if duration is None else number("duration", duration),
        time_scale=number("time_scale", 1.0 if scale is None else scale),
        fixed=tuple(end is not None for end in ends),
        least_time=least_time,
    )
    problem.validate()
    return replace(problem, time_scale=_first_duration(problem)) if scale is None else problem
