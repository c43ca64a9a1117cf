"""The names, units and settings that instruments and scripts write beside their samples."""

import re
from collections.abc import Iterable

from ocp.physics.units import conversion
from ocp.runtime.text import readings, tidy

_SETTINGS = {
    "step": "dt deltat step timestep increment xinc xincrement wfincrement tinterval "
    "sampleinterval samplinginterval sampleperiod samplingperiod horizontalinterval",
    "rate": "fs rate samplerate samplingrate samplefrequency samplingfrequency",
    "start": "t0 start tstart xorg xorigin wfstartoffset",
    "length": "recordlength points datapoints numpoints segmentsize",
    "segments": "segments",
    "scale": "yinc yincrement",
    "offset": "yorg yorigin",
    "unit": "unit units unitstring yunit yunits verticalunit verticalunits",
    "time_unit": "timeunit timeunits xunit xunits horizontalunit horizontalunits wfxunitstring",
}
_KINDS = {name: kind for kind, names in _SETTINGS.items() for name in names.split()}
_TIME_NAME = re.compile(r"t|ts|times?|timestamps?|timeaxis|xaxis|seconds?|zeit|temps|tiempo|tempo")
_BRACKETED = re.compile(r"(.*?)\s*[(\[]\s*(?:in )?([^()\[\]]*?)\s*[)\]]")
_SUFFIXED = re.compile(r"(.+?)(?: in |\s*[/,_ ]\s*)([^\W\d_]+)")
_NUMBER_AND_UNIT = re.compile(r"([+-]?[\d.,]+(?:[eE][+-]?\d+)?)\s*(.*)")
_LONGEST = 200


def factor(unit: str, target: str) -> float | None:
    """`units.conversion`, with instruments' spellings such as `Volt`, `Second` and `mS`."""
    unit = tidy(unit)
    if target in ("s", "V") and re.fullmatch(f"(?i)[munpµμ]?{target}", unit):
        unit = unit[:-1].lower() + target  # No trace is in megaseconds or megavolts.
    elif match := re.fullmatch(r"(?i)([kmg]?)hz", unit):
        # Only `mHz`, spelt with care, is a millihertz.
        unit = unit if unit == "mHz" else match[1].upper().replace("K", "k") + "Hz"
    elif re.search(r"(?i)volt|sec", unit):
        unit = unit.lower()
    return 1.0 if unit == target else conversion(unit, target) if unit else None


def split_unit(label: str) -> tuple[str, str]:
    """`Time (ms)`, `time_ms` and `t / ms` as a name and a unit, which may be empty."""
    label = tidy(label)[:_LONGEST].lstrip("#% ")
    if match := _BRACKETED.fullmatch(label):
        return match[1], match[2]
    match = _SUFFIXED.fullmatch(label)
    if match and any(factor(match[2], target) for target in ("s", "V", "Hz")):
        return match[1], match[2]
    return label, ""


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.rsplit("/", 1)[-1].lower())


def is_setting(label: str) -> bool:
    return _key(split_unit(label)[0]) in _KINDS


def is_time(name: str, unit: str) -> bool:
    return bool(_TIME_NAME.fullmatch(_key(name)) or factor(unit, "s"))


class Settings:
    """The entries that matter among a file's (name, value) pairs. A later pair wins.

    `numbers` holds `step`, `start`, `length`, `segments`, `scale` and `offset`, where given, with
    times in seconds.
    """

    def __init__(self, pairs: Iterable[tuple[str, object]], decimal: str = ".") -> None:
        found: dict[str, tuple[str, str]] = {}
        for label, value in pairs:
            name, unit = split_unit(label)
            text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
            if _key(name) in _KINDS and text.strip():
                found[_KINDS[_key(name)]] = tidy(text)[:_LONGEST], unit
        self.unit = found.pop("unit", ("", ""))[0]
        self.time_unit = found.pop("time_unit", ("", ""))[0]
        self.numbers: dict[str, float] = {}
        for kind, (text, unit) in found.items():
            match = _NUMBER_AND_UNIT.fullmatch(text)
            values = readings(match[1]) if match else {}
            if match and values:
                self._add(kind, values.get(decimal, min(values.values())), match[2] or unit)

    def _add(self, kind: str, number: float, unit: str) -> None:
        if kind == "rate":
            scale = (factor(unit, "Hz") or factor(unit, "S/s")) if unit else 1.0
            if scale and number > 0:
                self.numbers.setdefault("step", 1 / (number * scale))
        elif kind in ("step", "start"):
            if scale := factor(unit or self.time_unit or "s", "s"):
                self.numbers[kind] = number * scale
        else:
            self.numbers[kind] = number
