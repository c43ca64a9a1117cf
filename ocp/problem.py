"""Optimal-control problems: a system, its ends, the bounds and the duration."""

from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ocp.arrays import Array, as_float, is_traced, namespace
from ocp.errors import InputError
from ocp.system import Control, Scalar, State, System

# A requirement on the numbers: whether it holds, and the complaint if it does not.
Requirement = tuple[Bool[Array, ""], Callable[[], str]]


class Problem(eqx.Module):
    """What a solver needs. Build one with `minimal_work`, `minimal_time` or `control_problem`."""

    system: eqx.AbstractVar[System]
    initial: eqx.AbstractVar[State]
    target: eqx.AbstractVar[State]
    fixed: eqx.AbstractVar[tuple[bool, ...]]  # the components of `target` that must be met
    lower: eqx.AbstractVar[Control]
    upper: eqx.AbstractVar[Control]
    duration: eqx.AbstractVar[Scalar | None]  # None is free
    time_scale: eqx.AbstractVar[Scalar]  # a rough duration, from which a free one is sought
    least_time: eqx.AbstractVar[bool]  # the cost is the duration, not the system's

    def requirements(self) -> Iterator[Requirement]:
        """Everything that valid numbers satisfy."""
        if (duration := self.duration) is not None:
            yield (
                (duration > 0) & (duration < np.inf),
                lambda: f"duration must be positive and finite, got {duration}.",
            )

    def validate(self) -> None:
        """Raise `InputError` for bad numbers. Traced ones are left to the solver's status."""
        for holds, complaint in self.requirements():
            if not is_traced(holds) and not np.all(holds):
                raise InputError(complaint())

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.array([jnp.all(holds) for holds, _ in self.requirements()]).all()

    def obstacle(self) -> str | None:
        """Why no protocol can reach the target in any time, where that is known."""
        return None

    def caveat(self) -> str:
        """What may be to blame for a failure to converge, where something is known."""
        return ""

    def quickest(self) -> "Problem | None":
        """The minimal-time problem whose optimum separates possible durations from impossible
        ones, if there is one. That needs a target at which the system can wait."""
        return None

    def holding_control(self) -> Control | None:
        """The control that keeps the system at the target for free, if there is one."""
        return None

    def running_cost(self, state: State, control: Control) -> Scalar:
        return jnp.ones(()) if self.least_time else self.system.running_cost(state, control)

    def terminal_cost(self, state: State) -> Scalar:
        return jnp.zeros(()) if self.least_time else self.system.terminal_cost(state)

    def step(self, state: State, control: Control, length: Scalar) -> tuple[State, Scalar]:
        end, cost = self.system.step(state, control, length)
        return end, length if self.least_time else cost

    def hamiltonian(self, state: State, costate: State, control: Control) -> Scalar:
        """H = −L + p·f, which the optimal control maximises."""
        flow = self.system.dynamics(state, control)
        return jnp.sum(costate * flow) - self.running_cost(state, control)

    def miss(self, state: State) -> Scalar:
        """The largest relative distance of a final state from the target."""
        xp = namespace(self, state)
        size = xp.maximum(xp.abs(self.initial), xp.abs(self.target))
        distance = xp.abs(state - self.target) / xp.where(size > 0, size, 1.0)
        return xp.where(np.array(self.fixed), distance, 0.0).max()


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


def finite(name: str, value: Float[Array, "..."]) -> Requirement:
    return abs(value) < np.inf, lambda: f"{name} must be finite, got {value}."


def number(name: str, value: object) -> Float[Array, "..."]:
    """`value` as floats, or an error that names the argument."""
    try:
        if value is None or isinstance(value, str) or hasattr(value, "units"):
            raise TypeError
        return as_float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a plain number, got {value!r}.") from None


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
    if not isinstance(system, System):
        system = FunctionSystem(system, running_cost, terminal_cost)
    elif running_cost or terminal_cost:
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
    shape = eqx.filter_eval_shape(system.dynamics, start, low).shape
    if shape != start.shape:
        raise InputError(f"The dynamics return shape {shape}, but initial has {start.shape}.")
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
