"""Oscilloscope CSV and text: what the lines above the numbers say about them."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from ocp.lab.reading.channel import Channel, Request, is_index, is_ramp
from ocp.lab.reading.labels import Settings, factor, is_time, split_unit
from ocp.lab.reading.table import Table, read_table
from ocp.runtime.text import readings

# Lines of preamble that are searched for settings.
_PREAMBLE = 200
_UNIT = re.compile(r"[munpµμ]?[sSV]|(?i:(milli|micro|nano|[mun])?(sec|second|volt)s?)")


def read_text(request: Request) -> list[Channel]:
    table = read_table(request)
    settings = Settings(_pairs(table), table.decimal)
    given, numbers = settings.numbers, table.numbers
    blank = Channel(
        "", numbers, settings.unit, given.get("step"), given.get("start", 0.0),
        time_unit=settings.time_unit,
    )  # fmt: skip
    if request.layout == "rows":
        return [replace(blank, name="rows")]
    labels = column_labels(table)
    declared = given.get("length", 0) * given.get("segments", 1)
    if len(numbers) < declared:
        request.truncated(f"its header declares {declared:.0f} samples, and it has {len(numbers)}")

    signals = list(range(len(labels)))
    named = [n for n in signals if is_time(*labels[n])]
    if len(labels) > 1 and (named or is_ramp(numbers[:, 0])):
        clock = named[0] if named else 0
        counters = [0] if clock and is_index(numbers[:, 0]) else []
        signals = [n for n in signals if n not in (clock, *named, *counters)]
        unit = labels[clock][1]
        counts = not factor(unit, "s") and not named and is_index(numbers[:, clock])
        unit = "" if counts else unit or settings.time_unit
        blank = replace(blank, times=numbers[:, clock], time_unit=unit)
    channels = [
        replace(
            blank,
            name=labels[n][0] or f"column {table.columns[n] + 1}",
            values=numbers[:, n],
            unit=labels[n][1] or settings.unit,
        )
        for n in signals
    ]
    if request.layout == "columns" and channels:
        if len({channel.unit for channel in channels}) > 1:
            raise request.error("its columns have different units, so they cannot be segments.")
        return [replace(channels[0], name="columns", values=numbers[:, signals].T)]
    return channels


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
