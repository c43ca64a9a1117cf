"""Beyond the paper: what each duration costs, and which arcs are optimal where."""

from collections import Counter

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import ocp
from experiments.paper import drawing, grids
from experiments.paper.cases import (
    COMPRESSION,
    certificate,
    experiment,
    least_time,
    optimum,
    swept,
    varied,
)
from experiments.paper.tables import Progress, Tables, grouped, stacked
from ocp.files import style

# In units of the minimal time. They crowd toward it, where the work changes fastest.
_DURATIONS = 1 + np.geomspace(0.002, 5, 36)
# A proof takes seconds, so few durations get one.
_CERTIFIED = (1.02, 1.2, 1.6, 2.5, 4.0, 6.0)

_MAP_K_MAX = np.geomspace(1.5, 16, 30)
_MAP_DURATIONS = np.linspace(0.85, 2.8, 40)


def compute_trade_off(progress: Progress) -> Tables:
    cases = {"compression": COMPRESSION, "experiment": varied(experiment()[0], duration=None)}
    curves, bounds = [], []
    for name, fastest in cases.items():
        least, first = least_time(fastest), optimum(fastest)
        found = swept([varied(fastest, duration=n * least) for n in _DURATIONS], lambda *_: None)
        curves.append(
            {
                "case": name,
                "duration": least * np.append(1, _DURATIONS),
                "status": np.append(first.status.name, found["status"]),
                "work": np.append(ocp.assess(fastest, first.protocol).work, found["cost"]),
                "arcs": np.append(first.arcs, found["arcs"]),
                "free_energy": np.log(fastest.k_f / fastest.k_i) / 2,
                "proved_minimal_time": certificate(fastest).lower_bound,
            }
        )
        for multiple in _CERTIFIED:
            problem = varied(fastest, duration=multiple * least)
            proof = certificate(problem)
            bounds.append(
                {
                    "case": name,
                    "duration": problem.duration,
                    "work": optimum(problem).cost,
                    "lower_bound": proof.lower_bound,
                    "gap": proof.gap,
                }
            )
            progress(len(bounds), len(cases) * len(_CERTIFIED))
    return {"": stacked(curves), "bounds": stacked(bounds)}


def draw_trade_off(tables: Tables) -> Figure:
    figure, panels = style.new_figure(2, 2, size=(7.6, 5.2), sharex="col", height_ratios=[3, 1.3])
    microsecond = float(experiment()[1].to(np.ones(()), "us"))
    gaps = tables["bounds"]["gap"]
    axes = ((1.0, drawing.DURATION), (microsecond, "duration (µs)"))
    for column, (name, curve) in enumerate(grouped(tables[""], "case").items()):
        (top, bottom), (unit, label) = panels[column::2], axes[column]
        proved = grouped(tables["bounds"], "case")[name]
        durations, shortest = unit * proved["duration"], unit * curve["proved_minimal_time"][0]
        top.plot(unit * curve["duration"], curve["work"], color=style.BLUE, label="least work")
        top.plot(unit * curve["duration"][0], curve["work"][0], "o", label="minimal time")
        top.plot(
            durations, proved["lower_bound"], "^", color=style.VERMILION, label="proved lower bound"
        )
        top.axhline(curve["free_energy"][0], color=style.BLACK, linestyle="--", label="$ΔF$")
        bottom.semilogy(durations, proved["gap"], "^", color=style.VERMILION)
        for panel in (top, bottom):
            panel.axvspan(0, shortest, color="0.85", linewidth=0, label="proved unreachable")
        top.set(ylabel="work ($k_BT$)", xlim=(0, None))
        bottom.set(xlabel=label, ylabel="gap ($k_BT$)")
        bottom.set_ylim(10 ** np.floor(np.log10(gaps.min())), 10 ** np.ceil(np.log10(gaps.max())))
    titles = ("$k$: 1 → 1.4 within [0, 2]", "The experiment", *["Work minus bound"] * 2)
    figure.align_ylabels()
    drawing.letter(panels, *titles)
    drawing.legend_above(figure, panels[0], columns=3)
    return figure


def compute_map(progress: Progress) -> Tables:
    fastest = [varied(COMPRESSION, k_max=k_max) for k_max in _MAP_K_MAX]
    edge = swept(fastest, lambda *_: None)
    problems = [
        varied(problem, duration=duration)
        for problem, least in zip(fastest, edge["cost"], strict=True)
        for duration in _MAP_DURATIONS
        if not duration <= least
    ]
    found = swept(problems, progress)
    cells = {
        "k_max": [problem.k_max for problem in problems],
        "duration": [problem.duration for problem in problems],
        "status": found["status"],
        "work": found["cost"],
        "arcs": found["arcs"],
    }
    marks = [grids.case(k_max, n) for k_max in grids.K_MAX for n in grids.DURATIONS]
    return {
        "": stacked([cells]),
        "minimal_time": stacked(
            [{"k_max": _MAP_K_MAX, "duration": edge["cost"], "arcs": edge["arcs"]}]
        ),
        "grid": stacked({"k_max": mark.k_max, "duration": mark.duration} for mark in marks),
    }


def draw_map(tables: Tables) -> Figure:
    figure, (panel,) = style.new_figure(size=(6.4, 4.4))
    cells, edge, marks = tables[""], tables["minimal_time"], tables["grid"]
    kinds = [arcs for arcs, _ in Counter(cells["arcs"].tolist()).most_common()]
    palette = (style.SKY, style.ORANGE, style.BLUE, style.VERMILION, style.GREEN, style.PURPLE)
    colours = [
        palette[index] if arcs and index < len(palette) else style.BLACK
        for index, arcs in enumerate(kinds)
    ]
    k_max, durations = edge["k_max"], np.unique(cells["duration"])
    codes = np.full((len(k_max), len(durations)), np.nan)
    where = k_max.searchsorted(cells["k_max"]), durations.searchsorted(cells["duration"])
    codes[where] = [kinds.index(arcs) for arcs in cells["arcs"]]
    panel.pcolormesh(
        durations, k_max, codes, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(kinds) - 0.5
    )
    panel.plot(edge["duration"], k_max, color=style.BLACK, label="minimal time")
    panel.plot(
        marks["duration"], marks["k_max"], "o", color="white", mec=style.BLACK, label="grid panels"
    )
    panel.set(facecolor="0.85", yscale="log", ylim=k_max[[0, -1]], xlim=(0.7, durations[-1]))
    panel.set(xlabel=drawing.DURATION, ylabel=f"upper bound {drawing.K_MAX} ($γ^2/m$)")
    panel.set_yticks([2, 3, 5, 10, 15], ["2", "3", "5", "10", "15"])
    panel.minorticks_off()
    panel.grid(False)
    panel.set_title(
        f"Optimal arcs for $k$: 1 → 1.4 within [0, {drawing.K_MAX}]", loc="left", fontsize=10
    )
    patches = [
        Patch(color=colour, label=drawing.signs(arcs) or "not solved")
        for arcs, colour in zip(kinds, colours, strict=True)
    ]
    handles = [*patches, Patch(color="0.85", label="too short"), *panel.lines]
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    return figure
