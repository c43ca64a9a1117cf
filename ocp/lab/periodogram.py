"""A trace's power spectrum in a band, and the narrow lines in it."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, signal, special

from ocp.lab.trace import Trace
from ocp.runtime.arrays import Array

# The first taper wastes little of the record. The second keeps any line within four bins.
_TAPER, _LINE_TAPER = ("tukey", 0.25), "blackmanharris"
# Model spectra are drawn this much finer than the bins, and smeared this many bins each way.
_FINE, _REACH = 4, 32
# Longer records are cut up and averaged, which bounds the cost of a fit.
_MOST_PERIODS = 2**16
# Bins over which the level under a line is a median, and the chance that noise passes for a line.
_MEDIAN_BINS, _FALSE_LINE = 41, 1e-2
# Before there is a model, only a strong line can be told from the top of a narrow peak.
_FIRST_CONTRAST, _CONTRAST = 8.0, 3.0
# A line's leakage is left out until it falls below this share of the scatter.
_LEAKAGE = 0.1


@cache
def _kernel() -> Float[Array, " offsets"]:
    """The power that a line puts at each distance from it, in steps of 1 / _FINE bin."""
    taper = signal.get_window(_TAPER, 4096)
    return np.abs(np.fft.rfft(taper, _FINE * len(taper))) ** 2 / (taper @ taper) / len(taper)


@cache
def redundancy() -> float:
    """How many tapered bins are worth one independent bin."""
    taper = signal.get_window(_TAPER, 4096)
    return float(np.mean(taper**4) / np.mean(taper**2) ** 2)


@dataclass(frozen=True)
class Periodogram:
    """One-sided densities, each the mean of `averages` spectra. `sharp` is for finding lines."""

    frequencies: Float[Array, " bins"]
    density: Float[Array, " bins"]
    sharp: Float[Array, " bins"]
    averages: int
    resolution: float

    @classmethod
    def of(cls, trace: Trace, near: float, low: float, high: float) -> "Periodogram":
        pieces = int(np.ceil(trace.samples * trace.step * near / _MOST_PERIODS))
        length = trace.samples // pieces
        frequencies = np.fft.rfftfreq(length, trace.step)
        band = np.flatnonzero((frequencies >= low) & (frequencies <= high))
        band = band[(band > 2) & (band < len(frequencies) - 1)]
        tapers = [signal.get_window(name, length) for name in (_TAPER, _LINE_TAPER)]
        sums = np.zeros((2, len(band)))
        for chunk in trace.chunks():
            rows = chunk[:, : pieces * length].reshape(-1, length)
            rows = rows - rows.mean(axis=1, keepdims=True)
            for total, taper in zip(sums, tapers, strict=True):
                power = np.abs(np.fft.rfft(rows * taper)[:, band]) ** 2
                total += power.sum(axis=0) * 2 * trace.step / (taper @ taper)
        averages = pieces * trace.segments
        density, sharp = sums / averages
        return cls(frequencies[band], density, sharp, averages, 1 / (length * trace.step))

    @property
    def fine(self) -> Float[Array, " fine"]:
        """The frequencies at which `smeared` wants a spectrum."""
        steps = np.arange(-_REACH * _FINE, (len(self.frequencies) - 1 + _REACH) * _FINE + 1)
        return self.frequencies[0] + steps * self.resolution / _FINE

    def smeared(self, spectrum: Float[Array, " fine"]) -> Float[Array, " bins"]:
        """What a record of this length makes of a true spectrum, on average."""
        half = _kernel()[: _REACH * _FINE + 1]
        weights = np.concatenate([half[:0:-1], half])
        return np.convolve(spectrum, weights / weights.sum(), "valid")[::_FINE]

    def lines(
        self, model: Float[Array, " bins"] | None
    ) -> tuple[Float[Array, " lines"], Bool[Array, " bins"]]:
        """The frequencies of narrow lines, and the bins that are free of them.

        A line stands above both its neighbours and the model.
        """
        count, bins = self.averages, np.arange(len(self.sharp))
        level = ndimage.median_filter(self.sharp, _MEDIAN_BINS, mode="mirror")
        level *= count / special.gammaincinv(count, 0.5)
        level = level if model is None else np.maximum(level, model)
        chance = special.gammainccinv(count, _FALSE_LINE / len(bins)) / count
        contrast = _FIRST_CONTRAST * chance if model is None else max(chance, _CONTRAST)
        tops = self.sharp == ndimage.maximum_filter(self.sharp, 5)
        found = np.flatnonzero(tops & (self.sharp > contrast * level))
        envelope = np.maximum.accumulate(_kernel()[::-1])[::-1][::_FINE]
        free = np.ones(len(bins), bool)
        for line in found:
            distance = np.clip(np.abs(bins - line) - 1, 0, len(envelope) - 1)
            # The sharp taper spreads a line over two bins' worth of width.
            leakage = 2 * self.sharp[line] * envelope[distance]
            free &= leakage < _LEAKAGE * level / np.sqrt(count)
        return self.frequencies[found], free
