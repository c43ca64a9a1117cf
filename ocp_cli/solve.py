"""`ocp solve`: one problem, two solvers, one result folder."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ocp_cli import common

if TYPE_CHECKING:
    from ocp import Laboratory, Transition


def _number(flag: str, meaning: str) -> object:
    return typer.Option(flag, help=meaning, metavar="NUMBER", show_default=False)


def solve(
    problem_file: Annotated[
        Path | None,
        typer.Argument(metavar="PROBLEM.toml", help="The problem, in place of the numbers."),
    ] = None,
    k_i: Annotated[float | None, _number("--k-i", "Initial stiffness, k = m κ / γ².")] = None,
    k_f: Annotated[float | None, _number("--k-f", "Final stiffness.")] = None,
    k_min: Annotated[float | None, _number("--k-min", "Lower bound. It may be negative.")] = None,
    k_max: Annotated[float | None, _number("--k-max", "Upper bound.")] = None,
    duration: Annotated[
        float | None, _number("--duration", "In units of m/γ. Leave it out for minimal time.")
    ] = None,
    response_time: Annotated[
        float | None, _number("--response-time", "The modulator's lag, in units of m/γ.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save the result in this folder.")
    ] = None,
    independent: common.IndependentFlag = False,
    device: common.DeviceOption = None,
    as_json: common.JsonFlag = False,
) -> None:
    """Find the protocol of least work, or of least time.

    Two solvers check each other. DIR gets summary.json, protocol.csv, protocol.png and
    solution.json.
    """
    numbers = {
        "k_i": k_i,
        "k_f": k_f,
        "k_min": k_min,
        "k_max": k_max,
        "duration": duration,
        "response_time": response_time,
    }
    with common.reported_errors(as_json):
        import direct_methods
        import ocp
        import pmp
        from ocp.files import result_folder
        from ocp.runtime import atomic, devices
        from ocp_cli.summary import summary_lines

        problem, laboratory = _problem(problem_file, numbers)
        if out is not None:
            atomic.writable_folder(out)
        ocp.enable_cache()
        with devices.using(devices.find(device)[0]), common.Progress("Solving") as progress:
            report = ocp.cross_check(
                problem,
                direct_methods.InteriorPoint(),
                pmp.Shooting(),
                independent=independent,
                throw=False,
                progress=progress.stage,
            )
            if out is None:
                summary, folder = (
                    result_folder.result_files(report, laboratory, figure=False)[0],
                    None,
                )
            else:
                progress.stage("saving")
                summary, folder = ocp.save(report, out, laboratory)

        common.emit(summary, summary_lines(summary, folder), as_json)
        if summary["status"] != "solved":
            common.note(f"Error: {_complaint(summary)}")
        if out is not None and folder != out:
            common.note(f"The earlier result in {out} is unchanged.")
    raise typer.Exit(common.exit_code(summary["status"]))


def _problem(
    path: Path | None, numbers: dict[str, float | None]
) -> tuple["Transition", "Laboratory | None"]:
    from ocp import InputError, read_problem
    from ocp.files.problem_file import transition

    def flags(names: list[str]) -> str:
        return ", ".join(f"--{name.replace('_', '-')}" for name in names)

    given = {name: value for name, value in numbers.items() if value is not None}
    if path is not None:
        if given:
            raise InputError(f"{path} states the whole problem, so leave out {flags(list(given))}.")
        return read_problem(path)
    if missing := [name for name in list(numbers)[:4] if name not in given]:
        raise InputError(f"Missing {flags(missing)}. Give all four stiffnesses, or a problem file.")
    return transition(**given), None


def _complaint(summary: dict[str, Any]) -> str:
    from ocp.physics.units import readable

    seconds = summary.get("minimal_time_seconds")
    if summary["status"] == "infeasible" and seconds is not None:
        asked = readable(summary["duration_seconds"], "s")
        return (
            f"The duration, {asked}, is below the minimal time, {readable(seconds, 's', 6)} "
            f"({summary['minimal_time']:.9g} in units of m/γ). Allow more time or widen the bounds."
        )
    return summary["message"]
