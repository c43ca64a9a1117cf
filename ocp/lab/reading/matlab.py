"""MATLAB files up to version 7. Version 7.3 is HDF5."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from ocp.lab.reading.arrays import Stored, channels_of
from ocp.lab.reading.channel import Channel, Request

_HEADER, _COMPRESSED = 128, 15
OBJECTS = "MATLAB's tables, strings and dates were left out. Save what is needed as plain arrays."


def read_matlab(request: Request) -> list[Channel]:
    from scipy import io  # Slow to import.

    request.check_size(request.path.stat().st_size, "the file")
    data = request.path.read_bytes()
    with open(request.path, "rb") as file, warnings.catch_warnings():
        # SciPy gives every object the same name, and warns of that.
        warnings.simplefilter("ignore", io.matlab.MatReadWarning)
        if data.startswith(b"MATLAB"):
            request.check_size(sum(_sizes(data, request)), "its variables")
        else:
            request.check_size(sum(8 * prod(x[1]) for x in io.whosmat(file)), "its arrays")
        variables = io.loadmat(file, struct_as_record=False, squeeze_me=True)

    def flattened(name: str, value: Any) -> Iterator[Stored]:
        if isinstance(value, io.matlab.mat_struct):
            for field in value._fieldnames:
                yield from flattened(f"{name}/{field}", getattr(value, field))
        elif isinstance(value, io.matlab.MatlabOpaque):
            request.notes.append(OBJECTS)
        elif type(value) is np.ndarray and value.dtype == object:
            for n, cell in enumerate(value.ravel("F"), 1):
                yield from flattened(f"{name}{{{n}}}", cell)
        elif type(value) is np.ndarray or isinstance(value, np.number | int | float | str):
            yield Stored(name, np.asarray(value))

    named = [(name, value) for name, value in variables.items() if not name.startswith("__")]
    return channels_of([entry for pair in named for entry in flattened(*pair)], request)


def _sizes(data: bytes, request: Request) -> Iterator[int]:
    """The bytes that each variable declares, which for a compressed one stand in its stream."""
    order = "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">"
    at = _HEADER
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        at += 8
        if at + size > len(data):
            raise request.error("the file is truncated within a variable. Copy it again.")
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(memoryview(data)[at : at + size], 8)
            yield struct.unpack(f"{order}II", tag)[1]
        else:
            yield size
        at += size
