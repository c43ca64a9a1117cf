"""Which of a file's named arrays are signals, which is the clock, and which way a table runs."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from ocp.lab.reading.channel import NO_TIME_COLUMN, Channel, Request
from ocp.lab.reading.columns import MOST_CHANNELS, clocked
from ocp.lab.reading.labels import Settings, is_time, split_unit
from ocp.lab.reading.series import joined_series
from ocp.runtime.errors import InputError

# This many samples may all rise by chance.
_BY_CHANCE = 8


@dataclass(frozen=True)
class Stored:
    """An array that has a `shape` and a `dtype` and takes slices, with its attributes."""

    name: str
    values: Any
    attributes: Mapping[str, object] = field(default_factory=dict)
    reversed: bool = False  # the file keeps the axes in the opposite order to the user's


def channels_of(entries: list[Stored], request: Request) -> list[Channel]:
    scalars: dict[str, list[tuple[str, object]]] = defaultdict(list)
    for entry in entries:
        if prod(entry.values.shape) == 1 and entry.values.dtype.kind in "iufSU":
            scalars[_group(entry.name)].append((entry.name, np.asarray(entry.values[...]).item()))
    arrays = [x for x in entries if prod(x.values.shape) > 1 and x.values.dtype.kind in "iuf"]
    timing = [_is_clock(entry, request) for entry in arrays]
    # What stands beside a signal is that signal's own. Other groups speak for the whole file.
    owned = {_group(x.name) for x, is_clock in zip(arrays, timing, strict=True) if not is_clock}
    shared = [group for group in scalars if group not in owned]
    clocks, signals = defaultdict(list), []
    for entry, is_clock in zip(arrays, timing, strict=True):
        groups = [*shared, *_lineage(entry.name)]
        channel = _channel(entry, [pair for g in groups for pair in scalars.get(g, ())], request)
        if is_clock:
            clocks[_group(entry.name)].append(channel)
        else:
            signals.append((channel, entry))
    channels: list[Channel] = []
    for channel, entry in signals:
        try:
            channel = _timed(channel, clocks, owned, request)
            flat = len(channel.values.shape) == 1
            channels += [channel] if flat else _oriented(channel, entry, request)
        except InputError as error:
            channels.append(replace(channel, refusal=error))
    if not channels:
        notes = " ".join(dict.fromkeys(request.notes))
        raise request.error(f"it holds no array of real numbers, other than times. {notes}".strip())
    if request.time_column and "time_column" not in request.taken:
        names = ", ".join(repr(entry.name) for entry in arrays[:20])
        raise request.error(f"--time-column names no times for a signal here. It holds {names}.")
    return joined_series(channels, request)


def _is_clock(entry: Stored, request: Request) -> bool:
    name, unit = split_unit(entry.name.rpartition("/")[2])
    named = request.time_column in (entry.name, name, entry.name.rpartition("/")[2])
    single = sum(length > 1 for length in entry.values.shape) == 1
    return single and (named or is_time(name, unit) or _states_unit(entry))


def _timed(
    channel: Channel, clocks: Mapping[str, list[Channel]], owned: set[str], request: Request
) -> Channel:
    """With the clock of its own group, else of one above it, else of the whole file."""
    wanted = request.time_column
    if wanted == NO_TIME_COLUMN:
        request.take("time_column")
        return channel

    def fitting(groups: Iterable[str]) -> list[Channel]:
        found = [c for g in groups for c in clocks.get(g, ())]
        found = [c for c in found if c.values.shape[0] in channel.values.shape]
        name = wanted and split_unit(wanted)[0]
        return [c for c in found if name in (None, c.name, c.name.rpartition("/")[2])]

    found = next(filter(None, (fitting([g]) for g in _lineage(channel.name)[::-1])), [])
    if not found and (wanted or not channel.step):
        found = fitting(g for g in clocks if g not in owned)
        if not found and (found := fitting(clocks)) and not wanted:
            raise request.error(
                f"{channel.name!r} has no times of its own, and {found[0].name!r} belongs to "
                "another signal. Name it with --time-column if they share it, or pass "
                f"--time-column {NO_TIME_COLUMN} and a --step."
            )
    if not found:
        return channel
    times, unit = found[0].values[:], found[0].unit
    if any(c.unit != unit or not np.array_equal(c.values[:], times) for c in found[1:]):
        raise request.error(
            f"the times of {channel.name!r} could be {found[0].name!r} or {found[1].name!r}. "
            "Name them with --time-column."
        )
    request.take("time_column")
    name = f"The array {found[0].name!r}"
    return replace(channel, times=times, time_unit=unit or channel.time_unit, clock=name)


def _lineage(name: str) -> list[str]:
    """The groups that hold an entry, from the file's top down."""
    parts = name.split("/")
    return ["/".join(parts[:depth]) for depth in range(len(parts))]


def _group(name: str) -> str:
    return name.rpartition("/")[0]


def _channel(entry: Stored, scalars: list[tuple[str, object]], request: Request) -> Channel:
    values, shape = entry.values, entry.values.shape
    request.check_size(8 * prod(shape), repr(entry.name), streamed=True)
    request.check_size(8 * max(shape), f"one row of {entry.name!r}")
    if len(shape) > 1 and sum(length > 1 for length in shape) == 1:
        values = np.ravel(values[...])
    settings = Settings([*scalars, *entry.attributes.items()])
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
        steps=tuple(settings.steps),
        scale=given.get("scale", 1.0) if coded else 1.0,
        offset=given.get("offset", 0.0) if coded else 0.0,
    )


def _states_unit(entry: Stored) -> bool:
    """Whether a clock has a unit of its own, as opposed to the signals' from the file's top."""
    unit = Settings(entry.attributes.items()).unit
    return bool(unit) and is_time("", unit)


def _oriented(channel: Channel, entry: Stored, request: Request) -> list[Channel]:
    """A two-dimensional array as segments or as channels."""
    shape = channel.values.shape
    if len(shape) > 2:
        raise request.error(
            f"{entry.name!r} has shape {shape}. Choose another --channel, or save each channel as "
            "its own array of (segments, samples)."
        )
    layout = request.take("layout") or str(entry.attributes.get("layout", ""))
    if layout in ("rows", "columns"):
        across = (layout == "columns") != entry.reversed
        if channel.times is not None and len(channel.times) != shape[not across]:
            raise request.error(f"with --layout {layout}, {entry.name!r} does not fit the times.")
        if channel.times is not None or not (request.time_column or _starts_timed(channel, across)):
            return [replace(channel, transposed=across)]
        lines = _lines(channel, across, request)
        stack = np.array([line.values for line in lines])
        return [replace(lines[0], name=channel.name, values=stack)]
    if not layout and channel.times is not None and shape[0] != shape[1]:
        request.notes.append(f"{entry.name!r} was read as segments, not channels (--layout).")
        return [replace(channel, transposed=len(channel.times) == shape[0])]
    if min(shape) <= MOST_CHANNELS:
        lines = _lines(channel, shape[0] > shape[1], request)
        if layout == "channels" or len(lines) < min(shape):
            return lines
    rows, columns = shape[::-1] if entry.reversed else shape
    raise request.error(
        f"{entry.name!r} has {rows} rows and {columns} columns. Pass --layout rows or --layout "
        f"columns to say which are the segments, or --layout channels for up to {MOST_CHANNELS} "
        "channels."
    )


def _starts_timed(channel: Channel, across: bool) -> bool:
    """Whether the first segment rises at every sample, as no signal does, and the next does not."""
    two = np.asarray(channel.values[:, :2].T if across else channel.values[:2], float)
    rises = [(steps > 0).all() for steps in np.diff(two)]
    return two.shape[1] > _BY_CHANCE and bool(rises[0] and not rises[1])


def _lines(channel: Channel, across: bool, request: Request) -> list[Channel]:
    """Each row or column as a signal, less any that is the clock of the others."""
    request.check_size(8 * prod(channel.values.shape), repr(channel.name))
    table = np.asarray(channel.values[...])
    table = table.T if across else table
    lines = [replace(channel, name=f"{channel.name}[{n}]", values=x) for n, x in enumerate(table)]
    if channel.times is not None:
        return lines
    found = clocked(
        [replace(line, unit="") for line in lines], request, "column" if across else "row"
    )
    return [replace(line, unit=channel.unit) for line in found]
