"""The options, inputs and output that the laboratory's commands share."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ocp_cli import common

if TYPE_CHECKING:
    from ocp import Laboratory, Protocol, Solution, Transition
    from ocp.lab import Estimate, Trace

_PROTOCOL_MIB = 256


def option(meaning: str, metavar: str, *flags: str) -> Any:
    return typer.Option(*flags, help=meaning, metavar=metavar, show_default=False)


Traces = Annotated[
    list[Path], typer.Argument(metavar="TRACE...", help="A trace file, or several to join.")
]
ProtocolOption = Annotated[
    str,
    typer.Option(
        metavar="NAME|FILE",
        help="optimal, step, polynomial, polynomial_d, long_time, an exported waveform, or a CSV "
        "with columns s and k.",
    ),
]
SeedOption = Annotated[int, typer.Option(min=0, metavar="N", help="Of the random numbers.")]


def _reading_options(
    channel: Annotated[str | None, option("A name, or a number from 1.", "NAME")] = None,
    step: Annotated[str | None, option('Between samples, as in "200 ns".', "TIME")] = None,
    time_unit: Annotated[str | None, option("Of the file's times, such as us.", "UNIT")] = None,
    layout: Annotated[
        str | None, option("rows or columns, if those are segments; or channels.", "WORD")
    ] = None,
    decimal: Annotated[str | None, option("A point or a comma.", "MARK")] = None,
    skip: Annotated[int | None, option("Lines of text to pass over.", "N")] = None,
    partial: Annotated[
        bool, option("Accept what is whole in a cut file.", "", "--partial")
    ] = False,
    resample: Annotated[bool, option("Interpolate uneven samples.", "", "--resample")] = False,
    limit_mib: Annotated[float | None, option("The most to load at once.", "MIB")] = None,
) -> None:
    """Only its signature is used."""


def reads_traces(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reader's options, in place of its `**reading`."""
    own = list(inspect.signature(command).parameters.values())[:-1]
    shared = inspect.signature(_reading_options).parameters.values()

    @functools.wraps(command)
    def wrapped(**options: Any) -> None:
        command(**options)

    wrapped.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    return wrapped


def read(paths: list[Path], reading: Mapping[str, Any]) -> "Trace":
    from ocp import lab, units

    given = {name: value for name, value in reading.items() if value is not None}
    if "step" in given:
        given["step"] = units.quantity(given["step"], "s", "--step")
    return lab.read_trace(paths, **given)


@dataclass(frozen=True)
class Source:
    """A result folder, or a problem file, which has no solution."""

    path: Path
    problem: "Transition"
    laboratory: "Laboratory | None"
    solution: "Solution | None"

    @classmethod
    def load(cls, path: Path) -> "Source":
        import ocp
        from ocp.thermodynamics import trap_problem

        if path.is_file():
            return cls(path, *ocp.read_problem(path), None)
        saved = ocp.load(path)
        return cls(path, trap_problem(saved.problem, "The laboratory"), saved.laboratory, saved)

    def value(self, text: str | None, unit: str, flag: str) -> float | None:
        """A quantity. A problem without units takes plain numbers, in the model's own."""
        from ocp import InputError, units

        if text is None:
            return None
        if self.laboratory is not None:
            return units.quantity(text, unit, flag)
        try:
            return float(text)
        except ValueError:
            raise InputError(
                f"{self.path} has no laboratory units, so {flag} takes a plain number, not "
                f"{text!r}."
            ) from None

    def protocol(self, name: str, damping: float | None = None) -> "Protocol":
        import ocp
        from ocp import lab
        from ocp.comparison import CURVES
        from ocp.lab.drive import clock_rate

        if name == "optimal":
            if self.solution is None:
                raise ocp.InputError(
                    f"{self.path} is only a problem. Give a folder from ocp solve."
                )
            if self.solution.status.name != "solved":
                common.note(f"Note: this result's status is {self.solution.status.name}.")
            return self.solution.protocol
        if (curve := name.lower().replace("-", "_")) in CURVES:
            duration = None if self.solution is None else float(self.solution.duration)
            return ocp.comparison_protocol(self.problem, curve, duration)
        if not Path(name).is_file():
            choices = ", ".join(["optimal", *CURVES])
            raise ocp.InputError(f"--protocol {name!r} is no file, and none of {choices}.")
        if Path(f"{name}.json").exists():
            return lab.read_waveform(name, self.problem, damping or clock_rate(self.laboratory))
        return self._tabulated(Path(name))

    def _tabulated(self, path: Path) -> "Protocol":
        import ocp
        from ocp.lab.reading.channel import Request
        from ocp.lab.reading.table import read_table
        from ocp.lab.reading.text import column_labels

        table = read_table(Request(path, limit_mib=_PROTOCOL_MIB))
        names = [name.lower() or unit for name, unit in column_labels(table)]
        columns = dict(zip(names, table.numbers.T, strict=True))
        lagged = isinstance(self.problem.system, ocp.LaggedTrap)
        control = "command" if lagged and "command" in columns else "k"
        if not {"s", control} <= set(columns):
            raise ocp.InputError(
                f"{path} needs columns named s and k, or the settings file {path}.json that "
                "ocp export wrote with it."
            )
        return ocp.Protocol.linear(columns["s"], columns[control])


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path | None]) -> None:
    """Before long work: the outputs can be written, and replace no input and no saved result."""
    from ocp import InputError, atomic
    from ocp.results import PLOT_FILE, PROTOCOL_FILE, SUMMARY_FILE
    from ocp.stored import SOLUTION_FILE

    spared = {path.resolve() for path in inputs if path is not None}
    for path in outputs:
        atomic.writable_folder(path.parent)
        of_result = path.name in (PLOT_FILE, PROTOCOL_FILE, SUMMARY_FILE, SOLUTION_FILE)
        if path.resolve() in spared or (of_result and (path.parent / SOLUTION_FILE).exists()):
            raise InputError(f"Writing {path} would replace an input. Choose another name.")
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder.")


def shown(estimate: "Estimate", unit: str, *, prefix: bool = True) -> str:
    """A value and its standard error, to the error's second digit."""
    from ocp.units import prefixed

    factor, unit = prefixed(estimate.value or estimate.error, unit) if prefix else (1.0, unit)
    value, error = estimate.value * factor, estimate.error * factor
    digits = max(1 - math.floor(math.log10(error)), 0) if 0 < error < math.inf else 4
    return f"{value:.{digits}f} ± {error:.{digits}f} {unit}".rstrip()


def csv_text(columns: Mapping[str, Any]) -> str:
    rows = (",".join(f"{x:.10g}" for x in row) for row in zip(*columns.values(), strict=True))
    return "\n".join([",".join(columns), *rows, ""])


def finish(data: Mapping[str, Any], lines: list[str], as_json: bool) -> None:
    common.emit(data, lines, as_json)
    for note in data.get("notes", ()):
        common.note(f"Note: {note}")
