"""Thermal peaks on a sloping floor, fitted to a periodogram by Whittle's likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, optimize

from ocp.lab.periodogram import Periodogram, redundancy
from ocp.runtime.arrays import Array

_MOST_PEAKS = 6
# The fall in deviance that earns a peak its place. Noise gives about 20 at its best spot,
# and less at the one spot where a peak could be a pair.
_EVIDENCE, _PAIR_EVIDENCE = 36.0, 18.0
# A peak has fallen to 0.4% of its height this many widths from its centre.
_WINDOW_WIDTHS = 8
# Two overlapping peaks are one misshapen peak, unless their widths differ by this factor.
DISTINCT_WIDTHS = 5.0
_NARROWEST_BINS, _STEEPEST_FLOOR = 0.25, 6.0


@dataclass(frozen=True)
class Peaks:
    """`numbers` holds the floor's log level and slope, and then for each peak the log of its
    variance, its frequency and the log of its full width. Only the `free` bins are fitted."""

    data: Periodogram
    sample_rate: float
    free: Bool[Array, " bins"]
    numbers: Float[Array, " 2+3*peaks"]

    @classmethod
    def floor_only(cls, data: Periodogram, sample_rate: float, free: Array) -> "Peaks":
        level = np.log(np.median(data.density[free]))
        return cls(data, sample_rate, free, np.array([level, 0.0]))

    @property
    def table(self) -> Float[Array, "peaks 3"]:
        """The variance, frequency and full width of each peak."""
        variance, frequency, width = self.numbers[2:].reshape(-1, 3).T
        return np.stack([np.exp(variance), frequency, np.exp(width)], axis=1)

    def floor(self, frequency: Float[Array, "*bins"]) -> Float[Array, "*bins"]:
        middle = self.data.frequencies[len(self.free) // 2]
        return np.exp(self.numbers[0]) * (frequency / middle) ** self.numbers[1]

    def model(self) -> Float[Array, " bins"]:
        """S(f) = (2/π) σ² f₀² w / ((f² − f₀²)² + f² w²) for each peak, with its first alias."""
        fine = self.data.fine
        total = np.zeros(len(fine))
        for square in (fine**2, (self.sample_rate - fine) ** 2):
            for variance, centre, width in self.table:
                strength = 2 / np.pi * variance * centre**2 * width
                total += strength / ((square - centre**2) ** 2 + square * width**2)
        return self.data.smeared(total) + self.floor(self.data.frequencies)

    def residuals(self) -> Float[Array, " free"]:
        """Their squares add up to the deviance: twice the negative log likelihood, shifted."""
        ratio = (self.data.density / self.model())[self.free]
        return np.sign(ratio - 1) * np.sqrt(self._deviance(ratio, 1))

    def _deviance(self, ratio: Array, bins: Array) -> Array:
        ratio = np.maximum(ratio, np.finfo(float).tiny)
        count = bins * self.data.averages / redundancy()
        return 2 * count * np.maximum(ratio - 1 - np.log(ratio), 0)

    def fitted(self) -> "Peaks":
        low, high = self.data.frequencies[[0, -1]]
        level, count = np.log(self.data.density[self.free].mean()), len(self.table)
        narrowest = np.log(_NARROWEST_BINS * self.data.resolution)
        lower = [level - 50, -_STEEPEST_FLOOR, *[level - 50, low / 2, narrowest] * count]
        upper = [level + 5, _STEEPEST_FLOOR, *[level + 50, 2 * high, np.log(10 * high)] * count]
        scale = [1.0, 1.0, *(x for width in self.table[:, 2] for x in (1.0, width, 1.0))]
        found = optimize.least_squares(
            lambda numbers: replace(self, numbers=numbers).residuals(),
            np.clip(self.numbers, lower, upper),
            bounds=(lower, upper),
            x_scale=scale,
            max_nfev=60,
        )
        return replace(self, numbers=found.x)

    def grown(self) -> "Peaks":
        """Fit, and add a peak at the largest excess for as long as the data call for one."""
        best = self.fitted()
        while len(best.table) < _MOST_PEAKS:
            deviance = np.sum(best.residuals() ** 2)
            for numbers, evidence in best._with_one_more():
                trial = replace(best, numbers=numbers).fitted()
                gain = deviance - np.sum(trial.residuals() ** 2)
                if gain > evidence and not trial._splits_a_peak():
                    best = trial
                    break
            else:
                break
        return best

    def _with_one_more(self) -> Iterator[tuple[Array, float]]:
        """First guesses with another peak, and the evidence that each needs: a new peak at the
        largest excess, or a pair in place of each peak."""
        if (peak := self._excess()) is not None:
            yield np.append(self.numbers, peak), _EVIDENCE
        peaks = self.numbers[2:].reshape(-1, 3)
        for n in np.flatnonzero(self.stands_out()):
            width = self.table[n, 2]
            pair = [peaks[n] + [-0.7, side * width / 3, -0.7] for side in (-1, 1)]
            rest = np.delete(peaks, n, axis=0).ravel()
            yield np.concatenate([self.numbers[:2], rest, *pair]), _PAIR_EVIDENCE

    def stands_out(self) -> Bool[Array, " peaks"]:
        """Whether each peak is higher than the floor."""
        variance, centre, width = self.table.T
        return 2 * variance / (np.pi * width) > self.floor(centre)

    def focused(self, peak: int) -> tuple["Peaks", int]:
        """The fit over the peaks' own surroundings, where the shape of the floor hardly matters,
        and the given peak's place in it. A low, broad hump counts as floor."""
        _, centres, widths = self.table.T
        kept = self.stands_out() | (widths < DISTINCT_WIDTHS * widths[peak])
        reach = _WINDOW_WIDTHS * np.maximum(widths[kept], _WINDOW_WIDTHS * self.data.resolution)
        near = np.abs(self.data.frequencies[:, None] - centres[None, kept]) < reach[None, :]
        numbers = np.append(self.numbers[:2], self.numbers[2:].reshape(-1, 3)[kept])
        fit = replace(self, numbers=numbers, free=self.free & near.any(axis=1)).fitted()
        return fit, int(kept[:peak].sum())

    def _excess(self) -> Float[Array, "3"] | None:
        """A first guess at the peak that the model most lacks."""
        model, size, strongest, guess = self.model(), 3, _EVIDENCE / 2, None
        ratio = np.where(self.free, self.data.density / model, 1.0)
        while size < len(ratio) / 2:
            mean = ndimage.uniform_filter1d(ratio, size, mode="constant", cval=1.0)
            at = int(np.argmax(mean))
            if mean[at] > 1 and (evidence := self._deviance(mean[at], size)) > strongest:
                width = size * self.data.resolution
                variance = (mean[at] - 1) * model[at] * width * np.pi / 2
                strongest = evidence
                guess = np.array([np.log(variance), self.data.frequencies[at], np.log(width)])
            size = 2 * size + 1
        return guess

    def _splits_a_peak(self) -> bool:
        return any(
            abs(f1 - f2) < (w1 + w2) / 2 and max(w1, w2) < DISTINCT_WIDTHS * min(w1, w2)
            for (_, f1, w1), (_, f2, w2) in combinations(self.table, 2)
        )

    def errors(self, peak: int) -> tuple[Float[Array, "3"], float]:
        """The standard errors of a row of `table`, from Fisher's information, and the reduced χ²
        across that peak. A χ² above 1 widens the errors."""

        def log_model(numbers: Array) -> Array:
            return np.log(replace(self, numbers=numbers).model()[self.free])

        steps = 1e-6 * np.array([1, 1, *(x for w in self.table[:, 2] for x in (1, w, 1))])
        slopes = optimize.approx_fprime(self.numbers, log_model, steps) * steps
        covariance = np.linalg.pinv(slopes.T @ slopes * self.data.averages / redundancy())
        errors = (np.sqrt(np.diag(covariance)) * steps)[2:].reshape(-1, 3)[peak]

        variance, centre, width = self.table[peak]
        near = self.free & (np.abs(self.data.frequencies - centre) < 5 * width)
        ratio = (self.data.density / self.model())[near]
        groups = np.array_split(ratio, max(1, min(20, len(ratio) // 2)))
        misfit = float(np.mean([self._deviance(g.mean(), len(g)) for g in groups if len(g)] or 1))
        return errors * [variance, 1, width] * np.sqrt(max(misfit, 1.0)), misfit
