"""What all traps share: an equilibrium for each stiffness."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ocp.core.problem import Requirement
from ocp.core.statement import Scalar, State, Statement
from ocp.core.system import System
from ocp.runtime.arrays import Array

CRITICAL_DAMPING = 0.25


class Part(NamedTuple):
    """The `Statement` that a system sees when it is a part of a larger one."""

    initial: State
    target: State
    fixed: tuple[bool, ...]
    lower: Scalar
    upper: Scalar
    duration: Scalar
    time_scale: Scalar
    least_time: bool

    @classmethod
    def of(cls, whole: Statement, where: slice) -> "Part":
        values = [getattr(whole, name) for name in cls._fields]
        return cls(*(value[where] for value in values[:3]), *values[3:])


class StiffnessSystem(System):
    """A trapped particle whose control is, or commands, the stiffness.

    Its running cost is the heat given off. With the change of energy, that adds up to the work.
    The first state is the variance of the position.
    """

    @abstractmethod
    def equilibrium(self, k: Scalar) -> State:
        """The state at rest in a trap of stiffness k. NumPy in, NumPy out."""

    @abstractmethod
    def equilibrium_scale(self, k: Scalar) -> State:
        """The size of each component near that equilibrium. NumPy in, NumPy out."""

    @property
    def state_count(self) -> int:
        return self.equilibrium(np.ones(())).shape[-1]

    def short_step(self, state: State, control: Scalar, length: Scalar) -> tuple[State, Scalar]:
        """`step`, for a caller that has already cut a cell into several parts."""
        return self.step(state, control, length)

    def coupled(self) -> Bool[Array, "state state"]:
        """`coupling`, written out even where every state depends on all."""
        known = self.coupling()
        return np.ones((self.state_count,) * 2, bool) if known is None else known

    def holds(self, name: str, k: Scalar) -> Iterator[Requirement]:
        """What it takes, besides k > 0, to have an equilibrium at the stiffness called `name`."""
        return iter(())

    def with_damping(self, factor: Scalar) -> "StiffnessSystem":
        """The same apparatus, in the units of a bath with `factor` times the damping."""
        return self

    def time_scale(self, k: Scalar) -> Scalar:
        """About how long the particle takes to respond. NumPy in, NumPy out."""
        return k**-0.5

    def oscillates(self, k: float) -> bool:
        return k > CRITICAL_DAMPING

    def obstacle(self, k_f: float, k_min: float, k_max: float) -> str | None:
        """Why this target cannot be reached from any other equilibrium, if it cannot."""
        if k_min < k_f < k_max:
            return None
        bound = "k_max" if k_f == k_max else "k_min"
        return (
            f"k_f ({k_f}) equals {bound}. The particle only approaches that equilibrium, and no "
            f"protocol reaches it in a finite time. Move k_f inside the bounds, or widen {bound}."
        )
