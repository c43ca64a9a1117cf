"""What a STEP experiment says about the detector and the trap, and its file."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ocp.lab.clipping import CLIPPED
from ocp.lab.estimate import Estimate, entries, normal
from ocp.lab.readout import Readout
from ocp.physics.units import BOLTZMANN
from ocp.runtime import atomic
from ocp.runtime.arrays import Array
from ocp.runtime.errors import InputError
from ocp.runtime.text import read_text

# Version 2 adds the readout and the leaks. A calibration with neither is still written as 1.
FORMAT_VERSION, _NEWEST_VERSION = 1, 2
NAMES = ("thermal_variance", "noise_variance", "frequency_hz", "damping_per_s", "offset_s")
_MAX_BYTES = 2**20
UNMODELLED = "The signal shows"


class Curve(NamedTuple):
    """The variance that was fitted, on the recorder's clock."""

    times: Float[Array, " times"]
    variance: Estimate
    model: Float[Array, " times"]


@dataclass(frozen=True, eq=False)
class Calibration:
    """The numbers of a STEP fit, and their covariance.

    Attributes:
        numbers: in order, the signal's variance from the particle at rest in the initial trap,
            that from noise, the initial trap's frequency in Hz, γ/m in 1/s, and the time at which
            the protocol starts on the recorder's clock. Each axis that leaks in adds its own
            variance and initial frequency.
        ratio: the final stiffness over the initial one.
        unit: of the signal.
        mass, temperature: in kg and K. Only `gain` needs them.
        misfit: the root mean square residual, in standard errors.
        curve: the fit itself, which the file does not keep.
        readout: the bandwidth and the scaling with power that the fit allowed for.
    """

    numbers: Float[Array, " 5+2*leaks"]
    covariance: Float[Array, "5+2*leaks 5+2*leaks"]
    ratio: float
    unit: str
    mass: float | None
    temperature: float | None
    misfit: float
    notes: tuple[str, ...] = ()
    curve: Curve | None = None
    readout: Readout = field(default_factory=Readout)

    def _entry(self, n: int) -> Estimate:
        return normal(self.numbers[n], np.sqrt(self.covariance[n, n]))

    @property
    def gain(self) -> Estimate | None:
        """In the signal's unit per metre, by equipartition: c² = σ² m Ω² / kT."""
        if self.mass is None or self.temperature is None:
            return None
        variance, _, frequency = self.numbers[:3]
        gain = 2 * np.pi * frequency * np.sqrt(variance * self.mass / BOLTZMANN / self.temperature)
        slopes = gain * np.array([0.5 / variance, 0, 1 / frequency, 0, 0])
        return normal(gain, np.sqrt(slopes @ self.covariance[:5, :5] @ slopes))

    @property
    def noise(self) -> Estimate:
        """The root mean square noise. A fitted variance below zero counts as none."""
        value, error, low, high = self._entry(1)
        variances = [value, max(value, 0) + error, value - error, low, high]
        value, above, below, low, high = np.sqrt(np.maximum(variances, 0))
        return Estimate(value, (above - below) / 2, low, high)

    @property
    def frequency(self) -> Estimate:
        """Of the initial trap, in Hz."""
        return self._entry(2)

    @property
    def damping(self) -> Estimate:
        """γ/m, in 1/s."""
        return self._entry(3)

    @property
    def offset(self) -> Estimate:
        """When the protocol starts on the recorder's clock, in seconds."""
        return self._entry(4)

    @property
    def leaks(self) -> tuple[tuple[Estimate, Estimate], ...]:
        """For each other axis in the signal, its variance at rest and its frequency in Hz."""
        return tuple((self._entry(n), self._entry(n + 1)) for n in range(5, len(self.numbers), 2))

    def as_dict(self) -> dict[str, Any]:
        found: dict[str, Any] = {"format_version": FORMAT_VERSION, "gain": None}
        found |= entries("gain", self.gain) if self.gain else {}
        for n, name in enumerate(NAMES):
            found |= entries(name, self._entry(n))
        if self.leaks or not self.readout.is_ideal:
            found["format_version"], found["readout"] = _NEWEST_VERSION, asdict(self.readout)
            found["leaks"] = [
                entries("variance", variance) | entries("frequency_hz", frequency)
                for variance, frequency in self.leaks
            ]
        return {
            **found,
            **entries("noise", self.noise),
            "final_frequency_hz": self.frequency.value * np.sqrt(self.ratio),
            "ratio": self.ratio,
            "unit": self.unit,
            "mass_kg": self.mass,
            "temperature_k": self.temperature,
            "misfit": self.misfit,
            "notes": self.notes,
            "covariance": self.covariance,
        }

    def save(self, path: str | Path) -> None:
        atomic.write(path, atomic.json_text(self.as_dict()))

    @classmethod
    def load(cls, path: str | Path) -> "Calibration":
        stored = read_record(path, "a calibration", _NEWEST_VERSION, _MAX_BYTES)
        try:
            extended = stored["format_version"] > FORMAT_VERSION
            readout, leaks = (stored["readout"], stored["leaks"]) if extended else ({}, [])
            leaks = [leak[name] for leak in leaks for name in ("variance", "frequency_hz")]
            numbers = np.array([stored[name] for name in NAMES] + leaks, float)
            readout = Readout(**readout)
            covariance = np.array(stored["covariance"], float).reshape(len(numbers), len(numbers))
            mass, temperature = (
                stored[x] and float(stored[x]) for x in ("mass_kg", "temperature_k")
            )
            rest = float(stored["ratio"]), str(stored["unit"]), mass, temperature
            misfit, notes = float(stored["misfit"]), tuple(map(str, stored["notes"]))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is not a whole calibration: {error}.") from error
        finite = np.isfinite(numbers).all() and np.isfinite(covariance).all()
        sizes = np.append(numbers[[0, 2, 3]], numbers[6::2])
        if not (finite and (sizes > 0).all() and (np.diag(covariance) >= 0).all()):
            raise InputError(f"{path} is damaged: it holds an impossible number.")
        return cls(numbers, covariance, *rest, misfit, notes, readout=readout)


def is_doubt(note: str) -> bool:
    """Whether a note is about the detector, and so bears on every run that it records."""
    return CLIPPED in note or UNMODELLED in note


def read_record(path: str | Path, kind: str, newest: int, limit: int) -> dict[str, Any]:
    """A JSON object whose format version this release knows."""
    text = read_text(path, limit)
    try:
        stored = json.loads(text)
        known = stored["format_version"] <= newest
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not {kind}: {error}.") from error
    if not known:
        raise InputError(
            f"{path} has format version {stored['format_version']}, and this release reads up to "
            f"{newest}. Upgrade levitated-ocp."
        )
    return stored
