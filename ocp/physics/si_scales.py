"""The scales that turn the model's numbers into a laboratory's, and back."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ocp.physics import units
from ocp.physics.units import BOLTZMANN, Quantity
from ocp.runtime.arrays import Array
from ocp.runtime.errors import InputError

_AIR_MOLECULE = 28.97 * 1.66053906892e-27  # kg, the mean for dry air
_AIR_DIAMETER = 0.372e-9  # m, of a hard sphere with air's viscosity


@dataclass(frozen=True)
class Laboratory:
    """A particle in its bath, in SI units. `Laboratory.of` takes quantities with units.

    Attributes:
        mass: in kg.
        temperature: in K.
        damping: γ/m, in 1/s.
        damping_estimated: whether the damping comes from the pressure, and was not measured.
    """

    mass: float
    temperature: float
    damping: float
    damping_estimated: bool = False

    def __post_init__(self) -> None:
        for name in ("mass", "temperature", "damping"):
            units.positive(getattr(self, name), name)

    @classmethod
    def of(cls, *, mass: Quantity, temperature: Quantity, damping: Quantity) -> "Laboratory":
        """From text such as "4.4 kHz", or from Pint quantities. Hz is multiplied by 2π."""
        return cls(
            units.quantity(mass, "kg", "mass"),
            units.quantity(temperature, "K", "temperature"),
            units.rate(damping, "damping"),
        )

    def k(self, value: Quantity, field: str = "stiffness") -> float:
        """The scaled stiffness of a trap frequency or a stiffness. A negative frequency stands
        for an inverted trap."""
        number, unit = units.one_of(value, ("Hz", "1/s", "N/m"), field)
        if unit == "N/m":
            k = number / self.mass / self.damping / self.damping
        else:
            ratio = number * (2 * math.pi if unit == "Hz" else 1.0) / self.damping
            k = ratio * abs(ratio)
        if not math.isfinite(k):
            raise InputError(
                f"{field} is too large beside a damping of {self.damping:g} per second."
            )
        return k

    def s(self, value: Quantity, field: str = "duration") -> float:
        """The scaled time."""
        return units.quantity(value, "s", field) * self.damping

    def to(self, value: Float[Array, "*shape"], unit: str) -> Float[Array, "*shape"]:
        """Scaled numbers in a laboratory unit, whose kind says what they are.

        A time converts s. A stiffness or a frequency converts k. An energy converts a work, and a
        power a work per unit of s. m², m²/s and m²/s² convert u1, u2 and u3.
        """
        value = np.asarray(value, float)
        energy = BOLTZMANN * self.temperature
        frequency = np.sign(value) * np.sqrt(np.abs(value)) * self.damping
        in_si = {
            "s": value / self.damping,
            "N/m": value * self.mass * self.damping**2,
            "rad/s": frequency,
            "1/s": frequency,
            "J": value * energy,
            "W": value * energy * self.damping,
            "m**2": value * energy / self.mass / self.damping**2,
            "m**2/s": value * energy / self.mass / self.damping,
            "m**2/s**2": value * energy / self.mass,
        }
        for si_unit, converted in in_si.items():
            if (size := units.conversion(unit, si_unit)) is not None:
                return converted / size
        raise InputError(f"Cannot convert to {unit!r}. Give a unit like one of {', '.join(in_si)}.")


def gas_damping(radius: float, mass: float, pressure: float, temperature: float) -> float:
    """An estimate of γ/m for a sphere in air, in SI units.

    It is Stokes's drag with a correction for the Knudsen number, which at low pressure tends to
    Epstein's drag for molecules that leave the surface diffusely.
    """
    energy, section = BOLTZMANN * temperature, math.pi * _AIR_DIAMETER**2
    viscosity = math.sqrt(_AIR_MOLECULE * energy / math.pi) / section
    knudsen = energy / (math.sqrt(2) * section) / pressure / radius
    correction = 1 + 0.31 * knudsen / (0.785 + 1.152 * knudsen + knudsen * knudsen)
    return 6 * math.pi * viscosity * radius / mass * 0.619 / (0.619 + knudsen) * correction
