"""The trap's two problems: from one equilibrium to another in least time, or with least work."""

# mypy takes the abstract variables of `Problem` for fields, which a property may not override.
# mypy: disable-error-code="misc, override, arg-type"

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp.core.problem import Problem, Requirement, finite, number
from ocp.core.statement import Scalar, State
from ocp.physics.systems.stiffness import StiffnessSystem
from ocp.physics.systems.trap import Trap
from ocp.runtime.arrays import namespace
from ocp.runtime.errors import InputError


class Transition(Problem):
    """From equilibrium at `k_i` to equilibrium at `k_f`, with the stiffness between the bounds.

    The cost is the work in kT, or the duration where `duration` is None.
    """

    system: StiffnessSystem
    k_i: Scalar
    k_f: Scalar
    k_min: Scalar
    k_max: Scalar
    duration: Scalar | None

    @property
    def initial(self) -> State:
        return self.system.equilibrium(self.k_i)

    @property
    def target(self) -> State:
        return self.system.equilibrium(self.k_f)

    @property
    def fixed(self) -> tuple[bool, ...]:
        return (True,) * self.system.equilibrium(np.ones(())).shape[-1]

    @property
    def lower(self) -> Scalar:
        return self.k_min

    @property
    def upper(self) -> Scalar:
        return self.k_max

    @property
    def least_time(self) -> bool:
        return self.duration is None

    @property
    def time_scale(self) -> Scalar:
        return (
            self.system.time_scale((self.k_i * self.k_f) ** 0.5)
            if self.duration is None
            else self.duration
        )

    def requirements(self) -> Iterator[Requirement]:
        for name in ("k_i", "k_f", "k_min", "k_max"):
            yield finite(name, getattr(self, name))
        yield (
            self.k_min < self.k_max,
            lambda: f"k_min ({self.k_min}) must be below k_max ({self.k_max}).",
        )
        yield from self._confines("k_i", self.k_i)
        yield from self._confines("k_f", self.k_f)
        yield from super().requirements()

    def _confines(self, name: str, k: Scalar) -> Iterator[Requirement]:
        yield k > 0, lambda: f"{name} must be positive to have an equilibrium, got {k}."
        yield (
            (self.k_min <= k) & (k <= self.k_max),
            lambda: f"{name} ({k}) must lie between k_min ({self.k_min}) and k_max ({self.k_max}).",
        )

    def obstacle(self) -> str | None:
        if self.k_i == self.k_f:
            return None
        return self.system.obstacle(float(self.k_f), float(self.k_min), float(self.k_max))

    def caveat(self) -> str:
        if self.k_f > self.k_min:
            return ""
        return (
            "k_f equals k_min, which the particle reaches only by parametric heating, and these "
            "bounds may be too narrow for that. Lower k_min."
        )

    def too_long(self, phase: float, limit: float) -> str:
        """The moments turn, and decay, at twice the particle's own rate."""
        each, name = 2.0, "of the particle's relaxation times"
        if self.system.oscillates(float(min(self.k_i, self.k_f))):
            each, name = 4 * np.pi, "oscillations"
        return (
            f"spans about {phase / each:.3g} {name}, past the limit of {limit / each:.0f}. "
            "Use a shorter duration."
        )

    def quickest(self) -> "Transition | None":
        return None if self.duration is None else replace(self, duration=None)

    def holding_control(self) -> Scalar:
        return self.k_f

    def miss(self, state: State, size: State | None = None) -> Scalar:
        distance = (state - self.target) / self.system.equilibrium_scale(self.k_f)
        return namespace(distance).abs(distance).max()


def _transition(system: StiffnessSystem | None, **given: object) -> Transition:
    numbers = {name: number(name, value) for name, value in given.items()}
    for name, value in numbers.items():
        if value.ndim:
            raise InputError(
                f"{name} must be one number, got shape {value.shape}. "
                "For many problems use jax.vmap or ocp.sweep."
            )
    problem = Transition(system=system or Trap(), **{"duration": None, **numbers})
    problem.validate()
    return problem


def minimal_work(
    k_i: float | Scalar,
    k_f: float | Scalar,
    k_min: float | Scalar,
    k_max: float | Scalar,
    duration: float | Scalar,
    *,
    system: StiffnessSystem | None = None,
) -> Transition:
    """The least work, in kT, that reaches the target in `duration`. The default is `Trap()`."""
    return _transition(system, k_i=k_i, k_f=k_f, k_min=k_min, k_max=k_max, duration=duration)


def minimal_time(
    k_i: float | Scalar,
    k_f: float | Scalar,
    k_min: float | Scalar,
    k_max: float | Scalar,
    *,
    system: StiffnessSystem | None = None,
) -> Transition:
    """The least time in which the target can be reached. The default is `Trap()`."""
    return _transition(system, k_i=k_i, k_f=k_f, k_min=k_min, k_max=k_max)
