"""The trap frequency and the damping, from a trace of the particle at rest."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ocp.lab.estimate import Estimate, entries, normal
from ocp.lab.peaks import DISTINCT_WIDTHS, Peaks
from ocp.lab.periodogram import Periodogram
from ocp.lab.trace import Trace
from ocp.physics.units import positive, readable
from ocp.runtime.arrays import Array
from ocp.runtime.errors import InputError

# Bands as multiples of `near`. The wide one is for a peak broader than _BROAD times `near`.
_BAND, _WIDE_BAND, _BROAD = (0.6, 1.4), (0.05, 3.0), 0.2
# How far from `near` the peak may lie, as a share of it.
_SEARCH = 0.15
_FEWEST_BINS, _RESOLVED_BINS = 30, 2.0
# A reduced χ² that 20 groups of bins exceed by chance once in a thousand fits.
_POOR_FIT = 2.3


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A thermal peak.

    Attributes:
        frequency: the undamped trap frequency, in Hz.
        damping: γ/m, in 1/s.
        variance: the area under the peak, in the trace's unit squared.
        other_peaks, lines: in Hz, the peaks fitted beside it and the narrow lines left out.
        frequencies, density, model, used: the periodogram, the fit, and the bins that it used.
    """

    frequency: Estimate
    damping: Estimate
    variance: Estimate
    other_peaks: tuple[float, ...]
    lines: tuple[float, ...]
    notes: tuple[str, ...]
    unit: str
    frequencies: Float[Array, " bins"]
    density: Float[Array, " bins"]
    model: Float[Array, " bins"]
    used: Bool[Array, " bins"]

    def problem_lines(self) -> list[str]:
        """Lines for a problem file."""
        return [
            "[bath]",
            f'damping = "{self.damping.value:.4g} 1/s"',
            "[trap]",
            f'initial = "{self.frequency.value / 1e3:.6g} kHz"',
        ]

    def as_dict(self) -> dict[str, Any]:
        return {
            **entries("frequency_hz", self.frequency),
            **entries("damping_per_s", self.damping),
            **entries("variance", self.variance),
            "other_peaks_hz": self.other_peaks,
            "lines_hz": self.lines,
            "problem_lines": self.problem_lines(),
            "notes": self.notes,
        }


def fit_spectrum(trace: Trace, near: float) -> Spectrum:
    """Fit the thermal peak nearest to `near`, in Hz, by Whittle's likelihood.

    Neighbouring peaks are fitted with it, and narrow lines are left out. Segments are averaged.
    """
    if positive(near, "--near") >= 0.5 / trace.step:
        raise InputError(
            f"--near is {readable(near, 'Hz')}, but this trace holds nothing above "
            f"{readable(0.5 / trace.step, 'Hz')}, half its sample rate."
        )
    fit, lines = _fit_band(trace, near, _BAND)
    peak = _wanted(fit, near)
    if peak is None or fit.table[peak, 2] > _BROAD * near:
        wide, wide_lines = _fit_band(trace, near, _WIDE_BAND)
        if (wide_peak := _wanted(wide, near)) is not None:
            fit, lines, peak = wide, wide_lines, wide_peak
    narrow = [_is_line(fit, n) for n in range(len(fit.table))]
    lines = sorted([*lines, *fit.table[narrow, 1]])
    clear = np.flatnonzero(fit.stands_out())
    others = [float(fit.table[n, 1]) for n in clear if n != peak and not narrow[n]]
    if peak is None:
        raise InputError(_nothing_found(near, others, lines, fit.data.resolution))

    fit, peak = fit.focused(peak)
    variance, centre, width = fit.table[peak]
    errors, misfit = fit.errors(peak)
    notes = []
    if misfit > _POOR_FIT:
        notes.append(
            f"The peak is not quite that of a harmonic trap (reduced χ² {misfit:.1f}). Drift or "
            "anharmonicity would broaden it, and the damping would then be too high."
        )
    if not fit.stands_out()[peak]:
        notes.append("The peak is lower than the noise floor, and may be a part of it.")
    if any(abs(line - near) < abs(centre - near) - width for line in lines):
        notes.append("A narrow line nearer to --near than this peak was taken for a drive.")
    return Spectrum(
        frequency=normal(centre, errors[1]),
        damping=normal(2 * np.pi * width, 2 * np.pi * errors[2]),
        variance=normal(variance, errors[0]),
        other_peaks=tuple(sorted(others)),
        lines=tuple(map(float, lines)),
        notes=(*trace.notes, *notes),
        unit=trace.unit,
        frequencies=fit.data.frequencies,
        density=fit.data.density,
        model=fit.model(),
        used=fit.free,
    )


def _fit_band(trace: Trace, near: float, band: tuple[float, float]) -> tuple[Peaks, list[float]]:
    data = Periodogram.of(trace, near, band[0] * near, band[1] * near)
    if len(data.frequencies) < _FEWEST_BINS:
        raise InputError(
            f"A record of {readable(trace.samples * trace.step, 's')} is too short for a spectrum "
            f"near {readable(near, 'Hz')}. It must span many relaxation times."
        )
    if not (data.density > 0).all():
        raise InputError(f"Channel {trace.name!r} is constant. Choose another with --channel.")
    lines, free = data.lines(None)
    if free.sum() < _FEWEST_BINS:
        raise InputError(_nothing_found(near, [], list(lines), data.resolution))
    fit = Peaks.floor_only(data, 1 / trace.step, free).grown()
    for _ in range(2):
        lines, free = data.lines(fit.model())
        if (free == fit.free).all() or free.sum() < _FEWEST_BINS:
            break
        fit = replace(fit, free=free).grown()
    return fit, list(lines)


def _is_line(fit: Peaks, peak: int) -> bool:
    """Whether a fitted peak is unresolved, or a spike on a much broader one."""
    _, centres, widths = fit.table.T
    beneath = (np.abs(centres - centres[peak]) < widths) & (widths < _BROAD * centres)
    broader = beneath & fit.stands_out() & (widths > DISTINCT_WIDTHS * widths[peak])
    return bool(widths[peak] < _RESOLVED_BINS * fit.data.resolution or broader.any())


def _wanted(fit: Peaks, near: float) -> int | None:
    distance = np.abs(fit.table[:, 1] - near)
    close = np.flatnonzero(distance < np.maximum(_SEARCH * near, fit.table[:, 2] / 2))
    tall = fit.stands_out()
    peaks = [int(n) for n in close if not _is_line(fit, int(n))]
    return min(peaks, key=lambda n: (not tall[n], distance[n]), default=None)


def _nothing_found(near: float, peaks: list[float], lines: list[float], resolution: float) -> str:
    message = f"No thermal peak lies within {_SEARCH:.0%} of {readable(near, 'Hz')}."
    if peaks:
        listed = ", ".join(readable(peak, "Hz") for peak in sorted(peaks))
        message += f" There are peaks at {listed}: give one as --near."
    if close := [line for line in lines if abs(line - near) < _SEARCH * near]:
        message += (
            f" The line at {readable(min(close, key=lambda f: abs(f - near)), 'Hz')} is too narrow "
            f"for the resolution of {readable(resolution, 'Hz')}: it is a drive, or a peak that "
            "needs a longer record."
        )
    return message
