"""summary.json in words."""

import math
from pathlib import Path
from typing import Any

from ocp.physics.fragility import ERRORS
from ocp.physics.units import prefixed, readable
from ocp_cli import common

_MOST_SWITCHES = 12
_DIFFERENCES = ("cost", "protocol", "costates")


def summary_lines(summary: dict[str, Any], folder: Path | None) -> list[str]:
    rows = [("Status", summary["status"])]
    laboratory = summary.get("laboratory")
    if laboratory and laboratory.get("damping_estimated"):
        hertz = readable(laboratory["damping"] / (2 * math.pi), "Hz", 3)
        rows.append(("Damping", f"2π × {hertz}, an estimate from the pressure"))
    if summary["cost"] is not None:
        rows += _solution(summary) + _check(summary) + _fragility(summary) + _saving(summary)
    elif summary["minimal_time"] is not None:
        bound = "" if summary["status"] == "infeasible" else "at most "
        rows.append(("Minimal time", bound + _time(summary, "minimal_time")))
    elif "least_miss" in summary:
        rows.append(("Least miss", f"{summary['least_miss']:.4g} over the tolerance"))
    if folder is not None:
        rows.append(("Saved in", str(folder)))
    return common.table(rows)


def _time(summary: dict[str, Any], name: str) -> str:
    if "laboratory" not in summary:
        return f"{summary[name]:.10g}"
    return f"{readable(summary[f'{name}_seconds'], 's')} (s = {summary[name]:.10g})"


def _solution(summary: dict[str, Any]) -> list[tuple[str, str]]:
    least_time = summary["problem"]["duration"] is None
    times, factor, unit = summary["switching_times"], 1.0, ""
    if "laboratory" in summary:
        times = summary["switching_times_seconds"]
        factor, unit = prefixed(summary["duration_seconds"], "s")
    switches = ", ".join(f"{time * factor:.6g}" for time in times[:_MOST_SWITCHES])
    more = f", and {len(times) - _MOST_SWITCHES} more" if len(times) > _MOST_SWITCHES else ""
    work = f"{summary['work']:.5f} kT, of which {summary['irreversible_work']:.5g} kT irreversible"
    time, bound = _time(summary, "duration"), "" if summary["status"] == "solved" else "at most "
    return [
        ("Minimal time", bound + time) if least_time else ("Duration", time),
        ("Work", work) if least_time else ("Minimal work", bound + work),
        ("Arcs", f"{summary['arcs']}  (+ upper bound, - lower bound, S between them)"),
        ("Switching times", f"{switches} {unit}".strip() + more if times else "none"),
    ]


def _check(summary: dict[str, Any]) -> list[tuple[str, str]]:
    check = summary["cross_check"]
    comparisons = check["comparisons"]
    differences = ", ".join(
        f"{name} {comparisons[name]['difference']:.1e}"
        for name in _DIFFERENCES
        if name in comparisons
    )
    if check["mode"] in ("seeded", "independent") and summary["status"] == "solved":
        rows = [("Cross-check", f"the solvers agree ({check['mode']})")]
    else:
        rows = [("Cross-check", check["message"])]
    if differences:
        rows.append(("Differences", differences))
    if others := check["other_extremals"]:
        costs = ", ".join(_cost(summary, other["cost"]) for other in others[:3])
        rows.append(("Other extremals", costs))
    return [*rows, ("Replay", f"misses the target by {summary['miss']:.1e}")]


def _cost(summary: dict[str, Any], cost: float) -> str:
    if summary["problem"]["duration"] is not None:
        return f"{cost:.5f} kT"
    if "laboratory" not in summary:
        return f"{cost:.6g}"
    return readable(cost * summary["duration_seconds"] / summary["duration"], "s")


def _fragility(summary: dict[str, Any]) -> list[tuple[str, str]]:
    spread, metres = f"{summary['peak_spread']:.3g} times the initial", summary.get("peak_spread_m")
    errors = (
        f"{summary['sensitivity'][name]:.2g} with the {name} {error:.0%} off"
        for name, error in ERRORS.items()
    )
    rows = [
        ("Peak spread", f"{readable(metres, 'm', 3)} rms, {spread}" if metres else spread),
        ("Sensitivity", f"misses by {', and by '.join(errors)}"),
    ]
    if end := summary["problem"].get("end"):
        ending = ("End", f"{end}, with {summary['final_variance']:.6g} times the initial variance")
        rows = [ending, *(rows[:1] if end == "free" else rows)]
    if worst := summary.get("worst_case"):
        where = ", ".join(f"{name} {worst[name] - 1:+.2%}" for name in ERRORS if worst[name] != 1)
        rows.append(("Tolerance", f"misses by at most {worst['miss']:.4g} ({where or 'nominal'})"))
    if run := summary.get("ensemble"):
        miss = f"{run['miss']:.3f} ± {run['miss_error']:.3f}"
        rows.append(
            ("True force", f"{run['count']} paths miss by {miss}, and {run['escaped']:.2%} escape")
        )
    return rows


def _saving(summary: dict[str, Any]) -> list[tuple[str, str]]:
    if "comparison_protocols" not in summary or "end" in summary["problem"]:
        return []
    shortcut = summary["comparison_protocols"]["polynomial"]
    if shortcut is None or not math.isfinite(shortcut["work"]):
        return [("Polynomial shortcut", "none is this short")]
    if {"response_time", "waist", "other_axes"} & set(summary["problem"]):
        where = "behind the lag" if "response_time" in summary["problem"] else "in this beam"
        return [("Polynomial shortcut", f"misses by {shortcut['miss']:.1e} {where}")]
    if {"u1_max", "tolerance"} & set(summary["problem"]):
        return []  # It was not asked to do the same.
    fault = "" if shortcut["keeps_bounds"] else " but leaves the bounds"
    return [
        ("Polynomial shortcut", f"takes {shortcut['work']:.5f} kT{fault}"),
        ("Work saved", f"{shortcut['work'] - summary['work']:.5f} kT"),
    ]
