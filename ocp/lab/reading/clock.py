"""From a column of times to an even clock."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ocp.lab.reading.channel import Channel, Request, is_index
from ocp.lab.reading.labels import factor
from ocp.runtime.arrays import Array

# How far, in steps, a time may lie from an even grid. Rounding in print may add to the first
# figure up to the second, which stays under the half step by which a lost sample shows.
_JITTER, _ROUNDING = 0.02, 0.35


def with_clock(channel: Channel, request: Request) -> Channel:
    """The channel with its `step` and `start` in seconds."""
    if channel.times is None:
        if not (step := request.step or channel.step):
            raise request.error(
                f"nothing gives the time between the samples of {channel.name!r}. "
                'Give it with --step, such as --step "200 ns".'
            )
        return replace(channel, step=step)
    channel = _split_at_restarts(channel, request)
    times = np.asarray(channel.times, float)
    if len(times) < 2 or not np.isfinite(times).all():
        raise request.error("the time column needs at least two values, all finite.")
    unit = request.time_unit or channel.time_unit
    if not unit and is_index(times):
        # The header's start belongs to index 0, which need not be in the file.
        counted = with_clock(replace(channel, times=None), request)
        step = counted.step or 1.0
        channel, times = counted, counted.start + step * times
    elif unit and (scale := factor(unit, "s")) is not None:
        times = times * scale
    elif unit:
        raise request.error(f"{unit!r} is not a unit of time. Name one with --time-unit.")
    elif not request.step:
        request.notes.append("The times have no unit and were taken as seconds (--time-unit).")
    if request.step and not request.resample:
        return replace(channel, step=request.step, start=float(times[0]))
    return _even(channel, times, request)


def _split_at_restarts(channel: Channel, request: Request) -> Channel:
    """Segments that follow one another in one column, each with its clock starting anew."""
    times = np.asarray(channel.times, float)
    restarts = np.flatnonzero(np.diff(times) < -np.ptp(times) / 2) + 1
    if len(channel.values.shape) != 1 or not len(restarts):
        return channel
    length = restarts[0]
    if length < 3 or not np.array_equal(restarts, np.arange(length, len(times), length)):
        return channel
    if left := len(times) % length:
        request.truncated(f"the last segment has {left} of {length} samples")
    values = np.asarray(channel.values[: len(times) - left]).reshape(-1, length)
    return replace(channel, values=values, times=times[:length])


def _even(channel: Channel, times: Float[Array, " samples"], request: Request) -> Channel:
    index = np.arange(len(times)) - (len(times) - 1) / 2
    step = float(index @ (times - times[0]) / (index @ index))
    worst = np.abs(times - times.mean() - step * index).max()
    if step > 0 and worst <= min(_JITTER * step + _resolution(times), _ROUNDING * step):
        step = _shortest(step, max(2 * worst / len(times), 1e-12 * step))
        return replace(channel, step=step, start=float(times[0]))
    gaps = np.diff(times)
    usual = float(np.median(gaps))
    if not request.resample or not (gaps > 0).all():
        at = int(np.argmax(np.abs(gaps - usual)) if (gaps > 0).all() else np.argmin(gaps))
        mend = ", or --resample to interpolate them" if (gaps > 0).all() else ""
        raise request.error(
            f"the times are uneven: sample {at + 2} comes {gaps[at]:.6g} s after the one before, "
            f"and most come after {usual:.6g} s. Pass --step to take the samples as evenly "
            f"spaced{mend}."
        )
    step = request.step or usual
    count = np.ptp(times) / step + 1
    request.check_size(8 * count * np.prod(channel.values.shape) / len(times), "resampling")
    grid = times[0] + step * np.arange(int(count + _JITTER))
    rows = np.atleast_2d(channel.values[:])
    values = np.array([np.interp(grid, times, x) for x in (rows.T if channel.transposed else rows)])
    request.notes.append("The uneven samples were interpolated linearly.")
    return replace(channel, values=values, step=step, start=float(times[0]), transposed=False)


def _resolution(times: Float[Array, " samples"]) -> float:
    """The last digit to which the largest times were printed, or that of single precision."""
    size = np.abs(times).max()
    leading = 10 ** np.floor(np.log10(size))
    scaled = times[np.abs(times) >= min(leading, size)] / leading
    for digits in range(7):
        if np.abs(scaled - scaled.round(digits)).max() < 1e-10:
            return float(leading * 10.0**-digits)
    return float(size * np.finfo(np.float32).eps)


def _shortest(value: float, uncertainty: float) -> float:
    """The number of fewest digits within the uncertainty: 2e-08 for 1.99999998e-08."""
    candidates = (float(f"{value:.{digits}e}") for digits in range(17))
    return next(near for near in candidates if abs(near - value) <= uncertainty)
