"""Which of a file's named arrays are signals, which is the clock, and which way a table runs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from ocp.lab.reading.channel import Channel, Request, is_ramp
from ocp.lab.reading.labels import Settings, is_time, split_unit
from ocp.runtime.errors import InputError

# A table with more columns than this is not searched for a clock, nor read as channels.
_MOST_CHANNELS = 64


@dataclass(frozen=True)
class Stored:
    """An array that has a `shape` and a `dtype` and takes slices, with its attributes."""

    name: str
    values: Any
    attributes: Mapping[str, object] = field(default_factory=dict)
    reversed: bool = False  # the file keeps the axes in the opposite order to the user's


def channels_of(entries: list[Stored], request: Request) -> list[Channel]:
    scalars = [
        (entry.name, np.asarray(entry.values[...]).item())
        for entry in entries
        if prod(entry.values.shape) == 1 and entry.values.dtype.kind in "iufSU"
    ]
    arrays = [
        entry
        for entry in entries
        if prod(entry.values.shape) > 1 and entry.values.dtype.kind in "iuf"
    ]
    found = [(_channel(entry, scalars, request), entry) for entry in arrays]
    clocks = [c for c, _ in found if len(c.values.shape) == 1 and is_time(c.name, c.unit)]
    channels: list[Channel] = []
    for channel, entry in found:
        if any(channel is clock for clock in clocks):
            continue
        shape = channel.values.shape
        fitting = [clock for clock in clocks if clock.values.shape[0] in shape]
        # Of several clocks, the one in the signal's own group is its own.
        fitting.sort(key=lambda clock: _group(clock.name) != _group(entry.name))
        if fitting:
            times, unit = fitting[0].values[:], fitting[0].unit or channel.time_unit
            channel = replace(channel, times=times, time_unit=unit)
        try:
            channels += [channel] if len(shape) == 1 else list(_oriented(channel, entry, request))
        except InputError as error:
            channels.append(replace(channel, refusal=error))
    if not channels:
        raise request.error("it holds no array of real numbers, other than times.")
    return channels


def _group(name: str) -> str:
    return name.rpartition("/")[0]


def _channel(entry: Stored, scalars: list[tuple[str, object]], request: Request) -> Channel:
    values, shape = entry.values, entry.values.shape
    request.check_size(8 * prod(shape), repr(entry.name), streamed=True)
    request.check_size(8 * max(shape), f"one row of {entry.name!r}")
    if len(shape) > 1 and sum(length > 1 for length in shape) == 1:
        values = np.ravel(values[...])
    near = sorted(scalars, key=lambda pair: _group(pair[0]) == _group(entry.name))
    settings = Settings([*near, *entry.attributes.items()])
    group, slash, label = entry.name.rpartition("/")
    name, unit = split_unit(label)
    given = settings.numbers
    # Only a converter's codes are scaled: some instruments state the scale beside volts too.
    coded = values.dtype.kind in "iu"
    own = settings.unit if not is_time(name, "") or _states_unit(entry) else ""
    return Channel(
        name=group + slash + name,
        values=values,
        unit=unit or own,
        step=given.get("step"),
        start=given.get("start", 0.0),
        time_unit=settings.time_unit,
        scale=given.get("scale", 1.0) if coded else 1.0,
        offset=given.get("offset", 0.0) if coded else 0.0,
    )


def _states_unit(entry: Stored) -> bool:
    """Whether a clock has a unit of its own, as opposed to the signals' from the file's top."""
    unit = Settings(entry.attributes.items()).unit
    return bool(unit) and is_time("", unit)


def _oriented(channel: Channel, entry: Stored, request: Request) -> Iterator[Channel]:
    """A two-dimensional array as segments or as channels."""
    shape = channel.values.shape
    if len(shape) > 2:
        raise request.error(
            f"{entry.name!r} has shape {shape}. Choose another --channel, or save each channel as "
            "its own array of (segments, samples)."
        )
    layout = request.layout or str(entry.attributes.get("layout", ""))
    if layout in ("rows", "columns"):
        across = (layout == "columns") != entry.reversed
        if channel.times is not None and len(channel.times) != shape[not across]:
            raise request.error(f"with --layout {layout}, {entry.name!r} does not fit the times.")
        yield replace(channel, transposed=across)
        return
    if not layout and channel.times is not None and shape[0] != shape[1]:
        request.notes.append(f"{entry.name!r} was read as segments, not channels (--layout).")
        yield replace(channel, transposed=len(channel.times) == shape[0])
        return
    if min(shape) <= _MOST_CHANNELS:
        request.check_size(8 * prod(shape), repr(entry.name))
        table = np.asarray(channel.values[...])
        table = table.T if shape[0] > shape[1] else table
        timed = channel.times is None and is_ramp(table[0])
        if timed or layout == "channels":
            channel = replace(channel, times=table[0]) if timed else channel
            for n in range(timed, len(table)):
                yield replace(channel, name=f"{channel.name}[{n}]", values=table[n])
            return
    rows, columns = shape[::-1] if entry.reversed else shape
    raise request.error(
        f"{entry.name!r} has {rows} rows and {columns} columns. Pass --layout rows or --layout "
        f"columns to say which are the segments, or --layout channels for up to {_MOST_CHANNELS} "
        "channels."
    )
