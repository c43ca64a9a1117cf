"""What every format's reader is given, and what it returns."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ocp.lab.reading.labels import Step
from ocp.runtime.arrays import Array
from ocp.runtime.errors import InputError

LIMIT_MIB = 2048
# Data that are read a chunk at a time may be this many times larger than the limit.
STREAMED_FACTOR = 64
LAYOUTS = ("rows", "columns", "channels")
NO_TIME_COLUMN = "none"
KNOWN_FORMATS = (
    "Traces are read from text, LabVIEW, NumPy, HDF5, MATLAB, TDMS and WAV files, and from the "
    "binary files of LeCroy, Keysight, Rigol and Tektronix."
)
# The share of its step by which an even ramp's steps may differ, and the stairs that make a ramp.
_EVEN, _FEWEST_STAIRS = 0.4, 10
# The answers that only some files call for, and which files those are.
_APPLIES_TO = {
    "time_column": "a table or a file of arrays",
    "time_unit": "times that the file itself gives",
    "layout": "a table, or a series of arrays (as rows)",
    "decimal": "text",
    "skip": "plain text",
    "resample": "a column of times",
}


@dataclass(frozen=True)
class Request:
    """A file, and the user's answers to what it leaves open. See `read_trace`.

    `flags` lists those that the caller offers for this file, if it does not offer them all.
    """

    path: Path
    step: float | None = None
    time_unit: str | None = None
    layout: str | None = None
    decimal: str | None = None
    skip: int = 0
    partial: bool = False
    resample: bool = False
    limit_mib: float = LIMIT_MIB
    time_column: str | None = None
    flags: tuple[str, ...] | None = None
    notes: list[str] = field(default_factory=list)
    taken: set[str] = field(default_factory=set)

    def take(self, option: str) -> Any:
        """An answer, for a reader that is about to act on it."""
        self.taken.add(option)
        return getattr(self, option)

    def check_all_taken(self, kind: str) -> None:
        for option, files in _APPLIES_TO.items():
            if getattr(self, option) and option not in self.taken:
                raise self.error(
                    f"--{option.replace('_', '-')} does not apply to this {kind} file, only to "
                    f"{files}. Leave it out."
                )

    def error(self, message: str) -> InputError:
        """The first sentence is the cause. Later advice is dropped if its flag is not offered."""
        cause, *advice = re.split(r"(?<=\.) (?=[A-Z])", message)
        if (flags := self.flags) is not None:
            advice = [x for x in advice if set(re.findall(r"--[a-z][a-z-]+", x)) <= set(flags)]
        return InputError(f"{self.path}: {' '.join([cause, *advice])}")

    def check_size(self, size: float, what: str, *, streamed: bool = False) -> None:
        """Refuse `size` bytes, before anything of that size is allocated."""
        limit = self.limit_mib * (STREAMED_FACTOR if streamed else 1)
        if size > limit * 2**20:
            raise self.error(
                f"{what} takes {size / 2**20:.4g} MiB, over the limit of {limit:g} MiB. "
                "Raise it with --limit-mib if the file is sound."
            )

    def truncated(self, evidence: str) -> None:
        """Stop at a file that is cut short, unless the user accepts what is there."""
        if not self.partial:
            raise self.error(
                f"the file is truncated: {evidence}. Copy it again. Or pass --partial to use "
                "the part that is whole."
            )
        self.notes.append(f"Only part of the file was read: {evidence}.")


@dataclass(frozen=True)
class Channel:
    """Values as stored, in which `values * scale + offset` is in `unit`.

    `values` has a `shape` and takes slices. The time axis is `times`, else `step` and `start`.
    `clock` says where `times` came from, and `steps` lists every setting that gives a step.
    """

    name: str
    values: Float[Any, "*segments samples"]
    unit: str = ""
    step: float | None = None
    start: float = 0.0
    times: Float[Array, " samples"] | None = None
    time_unit: str = ""
    scale: float = 1.0
    offset: float = 0.0
    transposed: bool = False  # each segment is a column of `values`
    refusal: InputError | None = None  # raised only if this channel is chosen
    clock: str = "The time column"
    guessed: bool = False  # nothing but their look says that `times` are times
    place: int = 0  # its column in a text file
    steps: tuple[Step, ...] = ()
    members: tuple["Channel", ...] = ()  # its segments, where each is stored as a channel


def is_ramp(values: Float[Array, " samples"]) -> bool:
    """Whether a column runs like a clock, which may stall, skip or restart now and then."""
    change = np.diff(np.asarray(values, float))
    return bool(len(change) and (change >= 0).mean() > 0.9 and (change > 0).mean() > 0.5)


def is_even(values: Float[Array, " samples"]) -> bool:
    """Whether a column rises at a steady rate, though rounding in print may make stairs of it."""
    values = np.asarray(values, float)
    steps = np.diff(values)
    usual = np.median(steps) if len(steps) > 3 else 0.0
    if usual > 0 and np.mean(np.abs(steps - usual) < _EVEN * usual) > 0.95:
        return True
    if np.count_nonzero(steps) < _FEWEST_STAIRS or not (steps >= 0).all():
        return False
    line = np.linspace(values[0], values[-1], len(values))
    return bool(np.abs(values - line).max() <= steps.max() <= np.ptp(values) / _FEWEST_STAIRS)


def is_index(values: Float[Array, " samples"]) -> bool:
    """Whether a column counts samples."""
    return bool(is_ramp(values) and (values % 1 == 0).all() and np.median(np.diff(values)) == 1)
