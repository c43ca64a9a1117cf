"""Problem files in TOML, in laboratory units or in the model's own."""

import difflib
import math
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ocp.physics import units
from ocp.physics.si_scales import Laboratory, gas_damping
from ocp.physics.systems.lagged import LaggedTrap
from ocp.physics.transition import Transition, minimal_time, minimal_work
from ocp.runtime.errors import InputError
from ocp.runtime.text import read_text

_MAX_BYTES = 2**20
_KEYS = {
    "particle": ("mass", "radius", "density"),
    "bath": ("temperature", "damping", "pressure"),
    "trap": ("initial", "final", "min", "max", "response_time"),
    "protocol": ("duration",),
    "scaled": ("k_i", "k_f", "k_min", "k_max", "duration", "response_time"),
}
# One value written in two units differs by the rounding of the conversion, and by that of the
# digits typed. A bound moves out by up to the second to admit an end that is meant to lie on it.
_ROUNDING = 1e-12
_TYPED = 1e-6

Fields = dict[str, Any]  # by dotted name, such as "trap.initial"


def read_problem(path: str | Path) -> tuple[Transition, Laboratory | None]:
    """The problem in a TOML file, and its laboratory unless the file has none."""
    text = read_text(path, _MAX_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. A value with a unit stands in straight quotes, "
            'as in duration = "12.6 us".'
        ) from error
    try:
        fields = _fields(tables)
        if "scaled" not in tables:
            laboratory = _laboratory(fields)
            return transition(**_scaled(fields, laboratory)), laboratory
        if len(tables) > 1:
            raise InputError("[scaled] states the whole problem, so it takes no other table.")
        return transition(**_plain_numbers(fields)), None
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def transition(
    duration: float | None = None, response_time: float | None = None, **numbers: float
) -> Transition:
    """Minimal work if there is a duration, and else minimal time."""
    system = None if response_time is None else LaggedTrap(response_time)
    if duration is None:
        return minimal_time(**numbers, system=system)
    return minimal_work(**numbers, duration=duration, system=system)


def _fields(tables: dict[str, Any]) -> Fields:
    fields = {}
    for table, entries in tables.items():
        if not isinstance(entries, dict):
            raise InputError(f"{table} must be a [table], or stand in one.{_hint(table, _KEYS)}")
        if table not in _KEYS:
            raise InputError(f"[{table}] is not a known table.{_hint(table, _KEYS)}")
        for key, value in entries.items():
            if key not in _KEYS[table]:
                raise InputError(f"{table}.{key} is not a known key.{_hint(key, _KEYS[table])}")
            fields[f"{table}.{key}"] = value
    return fields


def _hint(word: str, choices: Iterable[str]) -> str:
    if word not in choices:
        for close in difflib.get_close_matches(word.lower(), list(choices), n=1):
            return f" Did you mean {close}?"
    for table, keys in _KEYS.items():
        if word in keys:
            return f" It belongs under [{table}]."
    return f" The choices are {', '.join(choices)}."


def _needed(fields: Fields, name: str) -> Any:
    if name not in fields:
        raise InputError(f"{name} is missing.")
    return fields[name]


def _positive(fields: Fields, name: str, unit: str) -> float:
    return units.positive(units.quantity(_needed(fields, name), unit, name), name)


def _plain_numbers(fields: Fields) -> dict[str, float]:
    for key in _KEYS["scaled"][:4]:
        _needed(fields, f"scaled.{key}")
    for name, value in fields.items():
        if type(value) not in (int, float) or (type(value) is int and abs(value) >= 2**63):
            raise InputError(f"{name} must be a number with no quotes or unit, got {value!r}.")
    return {name.removeprefix("scaled."): value for name, value in fields.items()}


def _particle(fields: Fields) -> tuple[float, float | None]:
    """The mass, and the radius if it is known."""
    mass, radius, density = (
        _positive(fields, name, unit) if name in fields else None
        for name, unit in (
            ("particle.mass", "kg"),
            ("particle.radius", "m"),
            ("particle.density", "kg/m**3"),
        )
    )
    if mass and radius and density:
        raise InputError(
            "Give two of particle.mass, radius and density at most: they fix the third."
        )
    if mass:
        return mass, math.cbrt(3 * mass / (4 * math.pi * density)) if density else radius
    if not (radius and density):
        raise InputError("particle.mass is missing. Give it, or both radius and density.")
    return units.positive(4 / 3 * math.pi * radius * radius * radius * density, "mass"), radius


def _laboratory(fields: Fields) -> Laboratory:
    mass, radius = _particle(fields)
    temperature = _positive(fields, "bath.temperature", "K")
    if "bath.pressure" not in fields:
        if "bath.damping" not in fields:
            raise InputError("bath.damping is missing. Give it, or the pressure for an estimate.")
        damping = units.rate(fields["bath.damping"], "bath.damping")
        return Laboratory(mass, temperature, units.positive(damping, "bath.damping"))
    if "bath.damping" in fields:
        raise InputError(
            "Give bath.damping or bath.pressure, not both. A measured damping is best."
        )
    if radius is None:
        raise InputError("bath.pressure needs particle.radius or particle.density.")
    damping = gas_damping(radius, mass, _positive(fields, "bath.pressure", "Pa"), temperature)
    return Laboratory(mass, temperature, damping, damping_estimated=True)


def _scaled(fields: Fields, laboratory: Laboratory) -> dict[str, float]:
    names = ("trap.initial", "trap.final", "trap.min", "trap.max")
    k = {name: laboratory.k(_needed(fields, name), name) for name in names}

    def shown(name: str) -> str:
        hertz, stiffness = (float(laboratory.to(k[name], unit)) for unit in ("Hz", "N/m"))
        return f"{name} ({units.readable(hertz, 'Hz', 7)}, {units.readable(stiffness, 'N/m', 7)})"

    initial, final, lower, upper = names
    if math.isclose(k[initial], k[final], rel_tol=_ROUNDING):
        k[final] = k[initial]
    if not k[lower] < k[upper]:
        raise InputError(f"{shown(lower)} must be below {shown(upper)}.")
    for end in (initial, final):
        if not k[end] > 0:
            raise InputError(f"{end} must be positive to have an equilibrium, got {fields[end]}.")
        for bound, outward, side in ((lower, -1, "below"), (upper, 1, "above")):
            beyond = outward * (1 - k[bound] / k[end])
            if beyond > _TYPED:
                raise InputError(f"{shown(end)} lies {side} {shown(bound)}.")
            if beyond > -_ROUNDING:
                k[bound] = k[end]
    numbers = dict(zip(("k_i", "k_f", "k_min", "k_max"), k.values(), strict=True))
    for name in ("protocol.duration", "trap.response_time"):
        if name in fields:
            numbers[name.split(".")[1]] = _positive(fields, name, "s") * laboratory.damping
    return numbers
