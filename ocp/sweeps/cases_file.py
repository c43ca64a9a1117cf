"""CASES.csv, as spreadsheets save it."""

import csv
import io
import logging
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ocp.runtime.arrays import Array
from ocp.runtime.errors import InputError
from ocp.runtime.text import DELIMITERS, decode, encoding_of, read_bytes, readings, tidy

NUMBERS = ("k_i", "k_f", "k_min", "k_max", "duration")
_MAX_BYTES = 256 * 2**20
_HEADER_WITHIN = 100  # lines
_LAYOUT = "name,k_i,k_f,k_min,k_max,duration"


class CaseTable(NamedTuple):
    """`rejected` holds the complaint about each row that could not be read."""

    names: list[str]
    numbers: Float[Array, "rows 5"]
    least_time: Bool[Array, " rows"]
    rejected: dict[int, str]


def read_cases(path: str | Path) -> CaseTable:
    """A fault of the whole file raises `InputError`. A fault of one row rejects only that row."""
    data = read_bytes(path, _MAX_BYTES)
    lines = decode(data, path).split("\n")
    start, delimiter, header = _header(lines, path)
    columns = [header.index(_key(name)) for name in NUMBERS]
    rows = _rows(lines, start, delimiter, header, path)
    if not rows:
        raise InputError(f"{path} has a header but no cases.")
    cells = [[row[c] if c < len(row) else "" for c in columns] for _, row in rows]
    values = {text: readings(text) for row in cells for text in row}
    marks = {next(iter(found)) for found in values.values() if len(found) == 1}
    if not marks and (delimiter == "," or (delimiter != ";" and "," not in "".join(values))):
        marks = {"."}

    table = CaseTable([], np.full((len(rows), 5), np.nan), np.zeros(len(rows), bool), {})
    named = header.index("name") if "name" in header else None
    for index, ((line, row), texts) in enumerate(zip(rows, cells, strict=True)):
        name = row[named].strip() if named is not None and named < len(row) else ""
        table.names.append(name or f"line{line}")
        table.least_time[index] = not tidy(texts[-1])
        try:
            if any(map(tidy, row[len(header) :])):
                raise InputError(
                    f"it has {len(row)} cells under a header of {len(header)}. "
                    f"Put quotes round a cell that holds {delimiter!r}."
                )
            for column in range(5 - table.least_time[index]):
                text = texts[column]
                table.numbers[index, column] = _number(NUMBERS[column], text, values[text], marks)
        except InputError as error:
            table.rejected[index] = f"Line {line}: {error}"
    if encoding_of(data) == "cp1252" and not "".join(table.names).isascii():
        logging.getLogger("ocp").warning(
            "%s is not UTF-8, so its names are read as Windows-1252. If they look wrong, save it "
            "as CSV UTF-8.",
            path,
        )
    return table


def _key(heading: str) -> str:
    """`K_min`, `k min` and `kmin` are one heading."""
    return re.sub(r"[\s_#'-]", "", tidy(heading).lower())


def _header(lines: list[str], path: str | Path) -> tuple[int, str, list[str]]:
    """The header's line, its delimiter and its keys. Titles above it are passed over."""
    best: tuple[int, int, str, list[str]] = (0, 0, ",", [])
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in DELIMITERS:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            keys = [_key(cell) for cell in cells]
            found = sum(_key(name) in keys for name in NUMBERS)
            if found > best[0]:
                best = found, number, delimiter, keys
    found, number, delimiter, keys = best
    if not found:
        raise InputError(f"{path} has no header. Its first line should be {_LAYOUT}.")
    for name in ("name", *NUMBERS):
        if keys.count(_key(name)) > 1:
            raise InputError(f"{path} has two columns called {name}.")
    # Without this, a misspelt duration would silently turn every case into minimal time.
    if missing := [name for name in NUMBERS if _key(name) not in keys]:
        raise InputError(
            f"{path} has no column {', '.join(missing)}. Its header needs {_LAYOUT}, with "
            "scaled numbers below it. An empty duration means minimal time."
        )
    return number, delimiter, keys


def _rows(
    lines: list[str], start: int, delimiter: str, header: list[str], path: str | Path
) -> list[tuple[int, list[str]]]:
    """Each case's first line and its cells, less empty rows, comments and repeated headers."""
    # The last line is there to be swallowed by a quote that never closes.
    body = io.StringIO("\n".join([*lines[start + 1 :], "\0"]))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    rows: list[tuple[int, list[str]]] = []
    line, marker = start + 2, header.index("ki")
    try:
        for row in reader:
            if row == ["\0"]:
                return rows
            if row and row[-1].endswith("\0"):
                break
            filled = [cell for cell in row if tidy(cell)]
            comment = len(filled) == 1 and filled[0].startswith("#")
            again = marker < len(row) and _key(row[marker]) == "ki"
            if filled and not comment and not again:
                rows.append((line, row))
            line = start + 2 + reader.line_num
    except csv.Error:
        pass
    raise InputError(f"{path}, line {line}: a quote is not closed, or a cell is too long.")


def _number(field: str, text: str, found: dict[str, float], marks: set[str]) -> float:
    """`marks` are the decimal marks that the file's other numbers leave no doubt about."""
    if not found:
        raise InputError(f"{field} is {f'{text[:40]!r}, not a number' if tidy(text) else 'empty'}.")
    if len(found) == 1 or len(set(map(repr, found.values()))) == 1:
        return next(iter(found.values()))
    if len(marks) == 1:
        return found[next(iter(marks))]
    raise InputError(
        f"{field} is {text!r}, which may mean {found['.']:g} or {found[',']:g}. "
        "Use one decimal mark throughout, and no thousands separator."
    )
