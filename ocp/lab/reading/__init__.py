"""One reader for every kind of trace file. A file's first bytes say which kind it is."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ocp.lab.reading import containers, lecroy
from ocp.lab.reading.channel import LAYOUTS, LIMIT_MIB, Channel, Request
from ocp.lab.reading.clock import with_clock
from ocp.lab.reading.labels import factor
from ocp.lab.reading.text import read_text
from ocp.lab.trace import StoredRows, Trace
from ocp.physics.units import positive
from ocp.runtime.arrays import Array
from ocp.runtime.errors import InputError
from ocp.runtime.text import printable

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
# Files of one run have one step, up to the digits to which it is stored.
_SAME_STEP = 1e-5
# This many steps from zero, double precision no longer tells a small part of a step.
_FARTHEST_START = 1e11


def read_trace(
    path: str | Path | Sequence[str | Path],
    *,
    channel: str | int | None = None,
    step: float | None = None,
    time_unit: str | None = None,
    layout: str | None = None,
    decimal: str | None = None,
    skip: int = 0,
    partial: bool = False,
    resample: bool = False,
    limit_mib: float = LIMIT_MIB,
) -> Trace:
    """Read a channel from text, LeCroy, NumPy, HDF5, MATLAB or TDMS. Several files are joined.

    A file that leaves something open raises `InputError`, which names the option that settles it.

    Args:
        channel: a name, or a number counted from 1. The default is the first.
        step: seconds between samples, in place of the file's own times.
        time_unit: the unit of the file's times, such as "us".
        layout: "rows" or "columns" if those are segments, or "channels".
        decimal: "." or ",", in text.
        skip: lines of text to pass over.
        partial: accept the whole part of a truncated file.
        resample: interpolate uneven samples.
        limit_mib: the most that may be loaded at once.
    """
    paths = [path] if isinstance(path, str | Path) else list(path)
    if not paths:
        raise InputError("No trace file was given.")
    if layout not in (None, *LAYOUTS):
        raise InputError(f"--layout must be one of {', '.join(LAYOUTS)}, got {layout!r}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be a point or a comma, got {decimal!r}.")
    if skip < 0:
        raise InputError(f"--skip must not be negative, got {skip}.")
    step = None if step is None else positive(step, "--step")
    options = (step, time_unit, layout, decimal, skip, partial, resample)
    limit = positive(limit_mib, "--limit-mib")
    traces = [read_requested(Request(Path(one), *options, limit), channel) for one in paths]
    return traces[0] if len(traces) == 1 else _joined(traces, paths)


def _format(path: Path) -> tuple[str, Callable[[Request], list[Channel]]]:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file.")
    try:
        with open(path, "rb") as file:
            head = file.read(4096)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if not head:
        raise InputError(f"{path} is empty.")
    if head.startswith(b"\x93NUMPY"):
        return "NumPy", containers.read_npy
    if head.startswith(b"PK\x03\x04"):
        return "NumPy", containers.read_npz
    if any(head.startswith(_HDF5_MARK, at) for at in (0, 512, 1024, 2048)):
        return "MATLAB" if head.startswith(b"MATLAB") else "HDF5", containers.read_hdf5
    # Version 4 has no mark of its own.
    if head.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and b"\0" in head[:4]):
        return "MATLAB", containers.read_matlab
    if head.startswith(b"TDSm"):
        return "TDMS", containers.read_tdms
    if lecroy.MARK + b"\0" in head[:64]:
        return "LeCroy", lecroy.read_lecroy
    return "text", read_text


@contextmanager
def _blaming(request: Request, kind: str) -> Iterator[None]:
    """The formats' libraries raise all manner of errors at a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = printable(str(error))[:200] or type(error).__name__
        raise request.error(f"this {kind} file is truncated or damaged ({cause}).") from error


def read_requested(request: Request, wanted: str | int | None = None) -> Trace:
    kind, reader = _format(request.path)
    with _blaming(request, kind):
        channels = reader(request)
        channel = _chosen(channels, wanted, request)
        if channel.refusal:
            raise channel.refusal
        channel = with_clock(channel, request)
    if abs(channel.start) > _FARTHEST_START * (channel.step or 0):
        request.notes.append("The clock gives the time of day, so it was restarted at zero.")
        channel = replace(channel, start=0.0)
    to_volts = factor(channel.unit, "V")
    shape = (1, *channel.values.shape)[-2:]

    def read(first: int, last: int) -> Array:
        with _blaming(request, kind):
            if len(channel.values.shape) == 1:
                rows = np.asarray(channel.values[:])[None, :][first:last]
            elif channel.transposed:
                rows = channel.values[:, first:last].T
            else:
                rows = channel.values[first:last]
        values = np.array(rows, float)
        values *= channel.scale * (to_volts or 1.0)
        values += channel.offset * (to_volts or 1.0)
        return values

    segments, samples = shape[::-1] if channel.transposed else shape
    if samples < 2:
        raise request.error("it holds fewer than two samples.")
    return Trace(
        values=StoredRows((segments, samples), read),
        step=float(f"{channel.step:.15g}"),  # without the dust of a change of unit
        start=channel.start,
        unit="V" if to_volts else printable(channel.unit),
        name=printable(channel.name),
        channels=tuple(printable(one.name) for one in channels),
        format=kind,
        notes=tuple(request.notes),
    )


def _chosen(channels: list[Channel], wanted: str | int | None, request: Request) -> Channel:
    if not channels:
        raise request.error("it holds times, but no signal.")
    text = str(1 if wanted is None else wanted)
    named = [c for c in channels if text in (c.name, c.name.rpartition("/")[2])]
    if isinstance(wanted, str) and len(named) == 1:
        return named[0]
    if text.isdecimal() and 1 <= int(text) <= len(channels):
        return channels[int(text) - 1]
    names = ", ".join(repr(channel.name) for channel in channels[:20])
    raise request.error(
        f"{wanted!r} does not name one channel. Give --channel a number from 1 to "
        f"{len(channels)}, or one of {names}."
    )


def _joined(traces: list[Trace], paths: Sequence[str | Path]) -> Trace:
    first = traces[0]
    for trace, path in zip(traces, paths, strict=True):
        alike = (trace.samples, trace.unit) == (first.samples, first.unit)
        in_step = abs(trace.step / first.step - 1) < _SAME_STEP
        if not (alike and in_step and abs(trace.start - first.start) <= first.step):
            raise InputError(
                f"{path} cannot be joined to {paths[0]}: {_axis(trace)}, against {_axis(first)}."
            )
    ends = np.cumsum([trace.segments for trace in traces])

    def read(low: int, high: int) -> Array:
        parts = [
            trace.values[max(low - end + trace.segments, 0) : high - end + trace.segments]
            for trace, end in zip(traces, ends, strict=True)
            if low < end and high > end - trace.segments
        ]
        return np.concatenate(parts)

    return replace(
        first,
        values=StoredRows((int(ends[-1]), first.samples), read),
        start=float(np.mean([trace.start for trace in traces])),
        notes=tuple(dict.fromkeys(note for trace in traces for note in trace.notes)),
    )


def _axis(trace: Trace) -> str:
    return (
        f"{trace.samples} samples in {trace.unit!r}, {trace.step:g} s apart from {trace.start:g} s"
    )
