"""What all harmonic traps share: an equilibrium for each stiffness."""

from abc import abstractmethod

from ocp.system import Scalar, State, System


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
