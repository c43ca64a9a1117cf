"""The paper's two experimental figures, on a simulated particle, and the README's picture."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import ocp
from experiments import virtual_experiment
from experiments.paper import drawing
from experiments.paper.cases import experiment, optimum, varied
from experiments.paper.tables import Progress, Table, Tables, grouped, history, rows, stacked
from ocp import lab
from ocp.files import style

TRACES = 30_000
LONG_TIME = "480 us"
# What the plots show, in µs from the start of a protocol.
_SHORT, _LONG, _RINGING = (-3.0, 20.0), (-20.0, 540.0), (-3.0, 28.0)
# 200 ns would make a third of a gigabyte of traces, and far more points than a plot can show.
_LONG_STEP = 1e-6
_SAMPLES = 1500
# About how many of a curve's simulated points are drawn. Its CSV has them all.
_POINTS = 50
_LOOKS = {
    "fastest": ("minimal time", style.PURPLE, "^"),
    "optimal": ("least work", style.VERMILION, "o"),
    "long_time": ("long-time formula", style.ORANGE, "D"),
    "polynomial": ("polynomial", style.BLUE, "s"),
    "step": ("STEP", style.GREEN, "v"),
}
_NOTE = f"Points: simulated, {TRACES:,} traces, ± one standard error. Lines: theory."
_TIME = "time (µs)"
_STIFFNESS = "stiffness (pN/µm)"
_VARIANCE = "variance $⟨x^2⟩/⟨x^2⟩_i$"


def protocol(name: str) -> ocp.Protocol:
    problem, laboratory = experiment()
    if name == "optimal":
        return optimum(problem).protocol
    if name == "fastest":
        return optimum(varied(problem, duration=None)).protocol
    duration = laboratory.s(LONG_TIME) if name == "long_time" else None
    return ocp.comparison_protocol(problem, name, duration)


@cache
def _short_runs() -> tuple[lab.Calibration, dict[str, lab.Analysis]]:
    protocols = {name: protocol(name) for name in ("optimal", "polynomial", "step", "fastest")}
    setup = virtual_experiment.Setup(*experiment(), protocols)
    return virtual_experiment.run(setup, TRACES, seed=0)


@cache
def measured(name: str) -> lab.Analysis:
    """Noisy traces of a simulated particle, analysed with a calibration from other traces."""
    calibration, analyses = _short_runs()
    if name in analyses:
        return analyses[name]
    problem, laboratory = experiment()
    detector, played = replace(virtual_experiment.DETECTOR, step=_LONG_STEP), protocol(name)
    traces = lab.simulate(
        problem, played, laboratory, count=TRACES, seed=len(analyses) + 1, detector=detector
    ).traces
    assert traces is not None
    return lab.analyse(traces, calibration, problem, played, laboratory)


def _theory(name: str, window: tuple[float, float]) -> dict[str, Any]:
    (problem, laboratory), played = experiment(), protocol(name)
    first, last = (laboratory.s(f"{time} us") for time in window)
    path = history(problem, played, (first, last), _SAMPLES)
    return {
        "protocol": name,
        "duration_us": laboratory.to(played.duration, "us"),
        "time_us": laboratory.to(path["s"], "us"),
        "stiffness_pN_per_um": laboratory.to(path["k"], "pN/um"),
        "variance_ratio": path["u1"] * problem.k_i,
        "work_kT": path["work"],
    }


def _simulated(name: str, window: tuple[float, float]) -> Table:
    run = measured(name)
    columns = {
        "protocol": name,
        "time_us": 1e6 * run.times,
        "variance_ratio": run.variance.value,
        "variance_ratio_error": run.variance.error,
        "work_kT": run.cumulative_work.value,
        "work_kT_error": run.cumulative_work.error,
    }
    table = stacked([columns])
    return rows(table, (window[0] <= table["time_us"]) & (table["time_us"] <= window[1]))


def _both(windows: dict[str, tuple[float, float]], progress: Progress) -> Tables:
    simulated = []
    for done, (name, window) in enumerate(windows.items()):
        progress(done, len(windows))
        simulated.append(_simulated(name, window))
    theory = stacked(_theory(name, window) for name, window in windows.items())
    return {"": theory, "simulated": stacked(simulated)}


def compute_variance(progress: Progress) -> Tables:
    return _both({"fastest": _SHORT, "optimal": _SHORT, "long_time": _LONG}, progress)


def compute_work(progress: Progress) -> Tables:
    return _both(dict.fromkeys(("step", "polynomial", "optimal"), _RINGING), progress)


def compute_protocol(progress: Progress) -> Tables:
    return {"": stacked(_theory(name, _SHORT) for name in ("step", "fastest", "optimal"))}


def draw_variance(tables: Tables) -> Figure:
    figure, panels = style.new_figure(2, 2, size=(6.6, 5.2), sharex="col", height_ratios=[2, 3])
    for name, curve in grouped(tables[""], "protocol").items():
        stiffness, variance = panels[name == "long_time" :: 2]
        _lines(name, curve, stiffness, variance)
        _points(name, grouped(tables["simulated"], "protocol")[name], variance)
        variance.set_xlabel(_TIME)
    for panel in panels[:2]:
        _forbidden(panel)
    panels[0].set_ylabel(_STIFFNESS)
    panels[2].set_ylabel(_VARIANCE)
    figure.supxlabel(_NOTE, fontsize=9)
    drawing.letter(panels)
    drawing.legend_above(figure, *panels, columns=2)
    return figure


def draw_work(tables: Tables) -> Figure:
    figure, panels = style.new_figure(3, size=(5.0, 7.4), sharex=True, height_ratios=[2, 3, 3])
    stiffness, variance, work = panels
    for name, curve in grouped(tables[""], "protocol").items():
        points, colour = grouped(tables["simulated"], "protocol")[name], _LOOKS[name][1]
        _lines(name, curve, stiffness, variance)
        _points(name, points, variance)
        work.plot(curve["time_us"], curve["work_kT"], color=colour, linewidth=1.2)
        _points(name, points, work, "work_kT")
    _forbidden(stiffness)
    stiffness.set_ylabel(_STIFFNESS)
    variance.set_ylabel(_VARIANCE)
    work.set(xlabel=_TIME, ylabel="cumulative work ($k_BT$)")
    work.axvline(tables[""]["duration_us"][0], color=style.GREY, linestyle=":", linewidth=1)
    figure.supxlabel(_NOTE, fontsize=9)
    figure.align_ylabels()
    drawing.letter(panels)
    drawing.legend_above(figure, *panels, columns=2)
    return figure


def draw_protocol(tables: Tables) -> Figure:
    figure, (stiffness, variance) = style.new_figure(1, 2, size=(8.6, 3.3))
    for name, curve in grouped(tables[""], "protocol").items():
        label, colour, _ = _LOOKS[name]
        look: dict[str, Any] = {"color": style.BLUE if name == "fastest" else colour}
        duration = curve["duration_us"][0]
        if name == "step":
            look = {"color": style.GREY, "linestyle": "--", "linewidth": 1, "label": "sudden step"}
        else:
            look |= {"linewidth": 2, "label": f"{label}, {duration:.3g} µs"}
            end = np.interp(duration, curve["time_us"], curve["variance_ratio"])
            variance.plot(duration, end, "o", color=look["color"], zorder=3)
        stiffness.plot(curve["time_us"], curve["stiffness_pN_per_um"], **look)
        variance.plot(curve["time_us"], curve["variance_ratio"], **look)
    _forbidden(stiffness)
    stiffness.set(xlabel=_TIME, ylabel="trap " + _STIFFNESS, xlim=_SHORT)
    variance.set(xlabel=_TIME, ylabel="position " + _VARIANCE, xlim=_SHORT)
    drawing.legend_above(figure, stiffness, columns=4)
    return figure


def _lines(name: str, curve: Table, stiffness: Axes, variance: Axes) -> None:
    label, colour, marker = _LOOKS[name]
    times, duration = curve["time_us"], curve["duration_us"][0]
    if name != "step":
        label += f", {duration:.3g} µs"
        for panel in (stiffness, variance):
            panel.axvline(duration, color=style.GREY, linestyle=":", linewidth=1)
    stiffness.plot(times, curve["stiffness_pN_per_um"], color=colour)
    variance.plot([], [], color=colour, marker=marker, markersize=5, mfc="white", label=label)
    variance.plot(times, curve["variance_ratio"], color=colour, linewidth=1.2)
    stiffness.set_xlim(times[0], times[-1])


def _points(name: str, points: Table, panel: Axes, column: str = "variance_ratio") -> None:
    _, colour, marker = _LOOKS[name]
    shown = rows(points, np.arange(0, len(points[column]), len(points[column]) // _POINTS))
    look: dict[str, Any] = {"color": colour, "ms": 3.5, "mfc": "white", "mew": 0.8, "lw": 0.8}
    panel.errorbar(shown["time_us"], shown[column], shown[f"{column}_error"], fmt=marker, **look)


def _forbidden(panel: Axes) -> None:
    problem, laboratory = experiment()
    style.shade_forbidden(panel, *laboratory.to(np.array([problem.k_min, problem.k_max]), "pN/um"))
