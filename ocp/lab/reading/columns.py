"""Which columns of a table are clocks, and which signal goes with which."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from ocp.lab.reading.channel import NO_TIME_COLUMN, Channel, Request, is_even, is_index, is_ramp
from ocp.lab.reading.labels import factor, is_time
from ocp.runtime.arrays import Array

# A table with more columns than this is not read as channels.
MOST_CHANNELS = 64
_COUNTER = re.compile(r"(?i)chunk|block|segment|index|shot")


def clocked(columns: list[Channel], request: Request, word: str = "column") -> list[Channel]:
    """The signals among a table's columns, each with the times that belong to it."""
    clocks = _clocks(columns, request, word)
    if not clocks:
        return columns
    counters = [
        n
        for n, column in enumerate(columns)
        if n not in clocks and (n < clocks[0] or _COUNTER.fullmatch(column.name))
        if _counts(column.values)
    ]
    signals = [n for n in range(len(columns)) if n not in clocks and n not in counters]
    if not signals:
        signals, counters = [n for n in counters if not _COUNTER.fullmatch(columns[n].name)], []
    for n in counters:
        request.notes.append(f"{_called(columns, n, word)} only counts, and was left out.")
    # A signal follows its clock, unless the table ends with a clock and starts with none.
    trailing = bool(signals) and signals[0] < clocks[0] and signals[-1] < clocks[-1]
    timings = {}
    for at in clocks:
        # Of clocks side by side, such as a timestamp and a time, the one with a unit is best.
        beside = [c for c in clocks if all(x in clocks for x in range(min(c, at), max(c, at)))]
        best = min(beside, key=lambda c: (not factor(columns[c].unit, "s"), c))
        clock, name = columns[best], _called(columns, best, word)
        unnamed = not is_time(clock.name, clock.unit)
        counts = unnamed and is_index(clock.values)
        timings[at] = {
            "times": clock.values,
            "time_unit": "" if counts else clock.unit or clock.time_unit,
            "clock": name,
            "guessed": unnamed and not counts and request.time_column is None,
        }

    def own(n: int) -> dict[str, Any]:
        side = [c for c in clocks if (c > n) == trailing] or clocks
        return timings[min(side, key=lambda c: abs(c - n))]

    return [replace(columns[n], **own(n)) for n in signals]


def _called(columns: list[Channel], n: int, word: str) -> str:
    name = columns[n].name
    return f"{word.capitalize()} {n + 1}" + (f" ({name!r})" if name else "")


def _clocks(columns: list[Channel], request: Request, word: str) -> list[int]:
    named = [n for n, column in enumerate(columns) if is_time(column.name, column.unit)]
    if (wanted := request.take("time_column")) == NO_TIME_COLUMN:
        return []
    if wanted is not None:
        places = [n for n, column in enumerate(columns) if column.name == wanted]
        if len(places) == 1:
            return places
        if wanted.isdecimal() and 1 <= int(wanted) <= len(columns):
            return [int(wanted) - 1]
        raise request.error(
            f"{wanted!r} does not name one {word}. Give --time-column a name, a number from 1 to "
            f"{len(columns)}, or {NO_TIME_COLUMN}."
        )
    if len(columns) < 2 or named:
        return named if len(columns) > 1 else []
    even = [n for n, column in enumerate(columns[:MOST_CHANNELS]) if is_even(column.values)]
    first = is_ramp(columns[0].values) or 0 in even
    if rivals := [n for n in even if n and (first or not (request.step or columns[0].step))]:
        listed = " and ".join(_called(columns, n, word).lower() for n in [0] * first + rivals[:5])
        raise request.error(
            f"no {word} is named as the time, and it could be {listed}. Name it with "
            f"--time-column, such as --time-column {rivals[-1] + 1}, or pass --time-column "
            f"{NO_TIME_COLUMN}."
        )
    return [0] * first


def _counts(values: Float[Array, " samples"]) -> bool:
    """Whether a column numbers the samples, or the blocks that they came in."""
    return is_index(values) or bool(values[0] % 1 == 0 and np.isin(np.diff(values), (0, 1)).all())
