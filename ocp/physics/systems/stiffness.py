"""What all harmonic traps share: an equilibrium for each stiffness."""

from abc import abstractmethod

from ocp.core.statement import Scalar, State
from ocp.core.system import System

CRITICAL_DAMPING = 0.25


class StiffnessSystem(System):
    """A trapped particle whose control is, or commands, the stiffness.

    Its running cost is the heat given off, which between equilibria adds up to the work.
    """

    @abstractmethod
    def equilibrium(self, k: Scalar) -> State:
        """The state at rest in a trap of stiffness k. NumPy in, NumPy out."""

    @abstractmethod
    def equilibrium_scale(self, k: Scalar) -> State:
        """The size of each component near that equilibrium. NumPy in, NumPy out."""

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
