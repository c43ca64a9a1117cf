"""Tektronix's .isf files: a preamble in text, then a block of codes of a declared length.

RigolWFM reads them too, but drops any last codes that look like the end of a line.
"""

import re

import numpy as np

from ocp.lab.reading.channel import Channel, Request
from ocp.lab.reading.scopes import EXPORT

MARK = re.compile(rb"[ -~\r\n]*?:CURVE? #(\d)")
# The short form of each key that matters. Its long form starts with it.
_FIELD = re.compile(
    r"(?:^|[:;])\s*(BYT_N|BN_F|BYT_O|NR_P|PT_F|PT_O|XUN|XIN|XZE|YUN|YMU|YOF|YZE)\w* +([^;]*)"
)
_KINDS = {"RI": "i", "RP": "u", "FP": "f"}
_EXPANSION = 9  # a code of one byte, and its double


def read_isf(request: Request) -> list[Channel]:
    request.check_size(_EXPANSION * request.path.stat().st_size, "decoding this file")
    data = request.path.read_bytes()
    curve = MARK.match(data)
    assert curve is not None
    fields = {key: text.strip(' "') for key, text in _FIELD.findall(curve[0].decode().upper())}
    if fields.get("PT_F", "Y") != "Y" or fields.get("XUN", "S") != "S":
        raise request.error(f"it holds an envelope, or no waveform over time. {EXPORT}")
    if "YMU" not in fields:
        raise request.error(f"its preamble has no YMULT, the size of a code. {EXPORT}")

    def number(key: str) -> float:
        return float(fields.get(key, 0))

    order = "<" if fields.get("BYT_O") == "LSB" else ">"
    code = np.dtype(order + _KINDS[fields.get("BN_F", "RI")] + fields.get("BYT_N", "2"))
    start, points = curve.end() + int(curve[1]), int(number("NR_P"))
    declared = int(data[curve.end() : start] or points * code.itemsize)
    if (present := len(data) - start) < declared:
        raise request.error(
            f"the file is truncated: it declares {declared} bytes, and has {present}."
        )
    if data[start + declared :].strip(b"\r\n;\0"):
        request.notes.append("What follows its first curve was left out.")
    codes = np.frombuffer(data, code, declared // code.itemsize, start)[: points or None]
    unit = re.search(rb'YUN\w* +"([^"]*)"', curve[0])
    channel = Channel(
        "CH1",
        codes,
        unit[1].decode() if unit else "V",
        step=number("XIN") if number("XIN") > 0 else None,
        start=number("XZE") - number("PT_O") * number("XIN"),
        scale=number("YMU"),
        offset=number("YZE") - number("YMU") * number("YOF"),
    )
    return [channel]
