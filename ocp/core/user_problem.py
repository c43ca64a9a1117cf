"""Problems on users' own systems."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ocp.core.problem import Problem, Requirement, finite, number
from ocp.core.system import Control, Scalar, State, System
from ocp.runtime.arrays import Array, is_traced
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


def _with_closure(function: Any, *arguments: Array) -> Any:
    """The function, with any traced values that it closes over brought out as its leaves."""
    if function is None or not is_traced(
        jax.make_jaxpr(lambda *x: function(*x))(*arguments).consts
    ):
        return function
    if isinstance(function, eqx.Module):
        return function
    return Partial(
        _call_converted, eqx.filter_closure_convert(function, *map(jnp.asarray, arguments))
    )


def _call_converted(function: Any, *arguments: Array) -> Array:
    """A converted function insists on arguments of the very type that it first saw."""
    return function(*(jnp.asarray(argument, np.float64) for argument in arguments))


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
    time_scale: float | Scalar = 1.0,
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
        time_scale: a rough duration, from which a free one is sought.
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
    if not isinstance(system, System):
        functions = (system, start, low), (running_cost, start, low), (terminal_cost, start)
        system = FunctionSystem(*(_with_closure(*function) for function in functions))
    for method, arguments, wanted in (
        (system.dynamics, (start, low), start.shape),
        (system.running_cost, (start, low), ()),
        (system.terminal_cost, (start,), ()),
    ):
        if (shape := eqx.filter_eval_shape(method, *arguments).shape) != wanted:
            raise InputError(f"{method.__name__} must return shape {wanted}, got {shape}.")
    problem = ControlProblem(
        system=system,
        initial=start,
        target=number("target", [x if e is None else e for x, e in zip(start, ends, strict=True)]),
        lower=low,
        upper=high,
        duration=None if duration is None else number("duration", duration),
        time_scale=number("time_scale", time_scale if duration is None else duration),
        fixed=tuple(end is not None for end in ends),
        least_time=least_time,
    )
    problem.validate()
    return problem
