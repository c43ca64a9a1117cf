"""Oscilloscope CSV and text: what the lines above the numbers say about them."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ocp.lab.reading.channel import Channel, Request, is_ramp
from ocp.lab.reading.columns import MOST_CHANNELS, clocked
from ocp.lab.reading.labels import Settings, factor, is_time, split_unit
from ocp.lab.reading.table import Table, read_table
from ocp.runtime.text import readings

# Lines of preamble that are searched for settings.
_PREAMBLE = 200
# More columns than this, and than lines, may be samples.
_WIDE = 8
_UNIT = re.compile(r"[munpµμ]?[sSV]|(?i:(milli|micro|nano|[mun])?(sec|second|volt)s?)")


def read_text(request: Request) -> list[Channel]:
    table = read_table(request)
    settings = Settings(_pairs(table), table.decimal)
    given, numbers = settings.numbers, table.numbers
    blank = Channel(
        "", numbers, step=given.get("step"), start=given.get("start", 0.0),
        time_unit=settings.time_unit, steps=tuple(settings.steps),
    )  # fmt: skip
    layout, (height, width) = request.take("layout"), numbers.shape
    across = layout == "rows" or (width > height and (layout == "channels" or height == 1))
    across &= height > 1 or not table.above or width > MOST_CHANNELS
    word, lines = ("row", numbers) if across else ("column", numbers.T)
    labels = _row_labels(table) if across else column_labels(table)
    if not (layout or across or request.time_column) and width > max(height, _WIDE):
        timed = is_time(*labels[0]) or (height > _WIDE and is_ramp(numbers[:, 0]))
        if not timed:
            raise request.error(
                f"it has {height} lines of {width} numbers. Pass --layout channels if each line "
                "is a channel, --layout rows if each is a segment, or --layout columns."
            )
    declared = given.get("length", 0) * given.get("segments", 1)
    if (present := numbers.size if across else height + table.bare) < declared:
        request.truncated(f"its header declares {declared:.0f} samples, and it has {present}")

    columns = [
        replace(blank, name=name, unit=unit, values=values, place=n + 1)
        for (name, unit), values, n in zip(
            labels, lines, range(height) if across else table.columns, strict=True
        )
    ]
    channels = [
        replace(x, name=x.name or f"{word} {x.place}", unit=x.unit or settings.unit)
        for x in clocked(columns, request, word)
    ]
    if layout in ("rows", "columns") and channels:
        if len({channel.unit for channel in channels}) > 1:
            raise request.error(f"its {layout} have different units, so they cannot be segments.")
        if any(channel.times is not channels[0].times for channel in channels):
            return [replace(channels[0], name=layout, members=tuple(channels))]
        return [replace(channels[0], name=layout, values=np.array([x.values for x in channels]))]
    return channels


def _row_labels(table: Table) -> list[tuple[str, str]]:
    """Each row's name and unit, from a cell before its numbers."""
    labels = [split_unit(row[-1] if row else "") for row in table.beside]
    return (labels + [("", "")] * len(table.numbers))[: len(table.numbers)]


def column_labels(table: Table) -> list[tuple[str, str]]:
    """Each column's name and unit, from a row of names and perhaps a row of units under it."""
    rows = [
        [row[n] if n < len(row) else "" for n in table.columns]
        for row in table.above[-2:]
        if len(row) > table.columns[-1]
    ]
    if not rows or len(table.above[-1]) <= table.columns[-1]:
        return [("", "")] * len(table.columns)
    units = [cell.strip("()[]#%- ") for cell in rows[-1]]
    bracketed = all(cell[:1] in "([" for cell in rows[-1])
    under_names = len(rows) == 2 and _UNIT.fullmatch(units[0])
    only_units = all(_UNIT.fullmatch(unit) or unit in ("", "Sequence") for unit in units)
    names = [split_unit(cell) for cell in rows[0]] if len(rows) == 2 else [("", "")] * len(units)
    if bracketed or under_names or only_units:
        return [(name, own or unit) for (name, own), unit in zip(names, units, strict=True)]
    last = [(cell, cell) if _UNIT.fullmatch(cell) else split_unit(cell) for cell in rows[-1]]
    # A row of remarks may stand between the names and the numbers.
    remarks = all(unit for _, unit in names) or any(is_time(*label) for label in names)
    return names if remarks and not any(unit or is_time(name, "") for name, unit in last) else last


def _pairs(table: Table) -> Iterator[tuple[str, str]]:
    """Everything that could be a setting: `name,value`, `name: value`, or a name over a value."""
    above = table.above[:_PREAMBLE]
    for row in above + table.beside:
        for n, (name, value) in enumerate(pairwise(row)):
            unit = row[n + 2] if n + 2 < len(row) and readings(value) else ""
            known = any(factor(unit, target) for target in ("s", "Hz", "S/s"))
            yield name, f"{value} {unit}" if known else value
        for text in (" ".join(row), *row):
            if match := re.fullmatch(r"([^:=]+)[:=](.+)", text):
                yield match[1], match[2]
    if len(above) > 1:
        past = table.columns[-1] + 1
        yield from zip(above[-2][past:], above[-1][past:], strict=False)
