"""The supplement's grid of three-stage protocols, its scan over s*, and the amended grid."""

from functools import cache
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import ocp
from experiments.paper import drawing
from experiments.paper.cases import COMPRESSION, least_time, optimum, varied
from experiments.paper.minimal_work import quasistatic
from experiments.paper.stages import four_stages, three_stages
from experiments.paper.tables import Progress, Table, Tables, grouped, history, rows, stacked
from ocp.files import style

# The paper gives no k_max for its rows. These are inferred: the first is that of the main text,
# and with the others the same panels fail, and s* is the paper's 0.71 s_f.
K_MAX = (2.0, 3.0, 5.0)
# In units of the minimal time. The first column is that time, and the last is quasistatic.
DURATIONS = (1.2, 1.5, 2.0)
_COLUMNS = (1.0, *DURATIONS, np.inf)
# As shares of the duration, downward from near the three-stage protocol, where the scan starts.
_STARS = np.arange(900, 638, -2) / 1000


def case(k_max: float, multiple: float) -> ocp.Transition:
    """The problem whose duration is this multiple of the minimal time."""
    fastest = varied(COMPRESSION, k_max=k_max)
    return fastest if multiple == 1 else varied(fastest, duration=multiple * least_time(fastest))


def scanned_case() -> ocp.Transition:
    """Panel (l)."""
    return case(K_MAX[2], DURATIONS[0])


def _panel(k_max: float, multiple: float, amended: bool) -> dict[str, Any]:
    if multiple == np.inf:
        path, duration, arcs, admissible = quasistatic(COMPRESSION), 1.0, "S", True
    else:
        problem = case(k_max, multiple)
        found = optimum(problem)
        protocol, arcs, duration = found.protocol, found.arcs, float(found.duration)
        if multiple != 1 and not amended:
            protocol, arcs = three_stages(found).protocol, "+S+"
        path, admissible = history(problem, protocol), ocp.assess(problem, protocol).keeps_bounds
    return {
        "k_max": k_max,
        "duration_over_minimal": multiple,
        "arcs": arcs,
        "keeps_bounds": admissible,
        "s_over_duration": path["s"] / duration,
        **{name: path[name] for name in ("k", "u1", "work")},
    }


def compute_grid(progress: Progress, *, amended: bool) -> Tables:
    cells = [(k_max, multiple) for k_max in K_MAX for multiple in _COLUMNS]
    parts = []
    for done, cell in enumerate(cells):
        progress(done, len(cells))
        parts.append({"panel": ascii_lowercase[done], **_panel(*cell, amended)})
    return {"": stacked(parts)}


def draw_grid(tables: Tables) -> Figure:
    figure, panels = style.new_figure(
        len(K_MAX), len(_COLUMNS), size=(9.0, 6.0), sharex=True, sharey="row"
    )
    paths, titles = list(grouped(tables[""], "panel").values()), []
    for panel, path in zip(panels, paths, strict=True):
        drawing.protocol_panel(panel, path["s_over_duration"], path)
        titles.append(drawing.signs(path["arcs"][0]) + ", fails" * (not path["keeps_bounds"][0]))
    for panel, path in zip(panels, paths, strict=True):
        # The panels of a row share their scale, and so must their shading.
        row = grouped(tables[""], "k_max")[path["k_max"][0]]
        panel.update_datalim([(0, row["k"].min())])
        style.shade_forbidden(panel, float(COMPRESSION.k_min), path["k_max"][0])
    drawing.letter(panels, *titles)
    for panel, k_max in zip(panels[:: len(_COLUMNS)], K_MAX, strict=True):
        panel.set_ylabel(f"{drawing.K_MAX} = {k_max:g} (inferred)\n{drawing.STIFFNESS}")
    heads = [r"$s_f = s_\mathrm{th}$"]
    heads += [rf"$s_f = {multiple:g}\,s_\mathrm{{th}}$" for multiple in DURATIONS]
    for top, bottom, head in zip(
        panels, panels[-len(_COLUMNS) :], [*heads, "quasistatic"], strict=False
    ):
        top.text(0.5, 1.22, head, transform=top.transAxes, ha="center", fontsize=11)
        bottom.set(xlabel=drawing.SHARE, xticks=[0, 0.5, 1])
    figure.align_ylabels()
    drawing.legend_above(figure, panels[0], columns=3)
    return figure


@cache
def scan() -> Table:
    """The four-stage protocols of panel (l), each solved from the one before."""
    problem = scanned_case()
    found = optimum(problem)
    staged, parts = three_stages(found), []
    for share in _STARS:
        staged = four_stages(problem, share * float(found.duration), staged)
        parts.append(
            {
                "star_over_duration": share,
                "irreversible_work": staged.assessment.irreversible_work,
                "k_lowest": staged.assessment.k_lowest,
                "keeps_bounds": staged.assessment.keeps_bounds,
            }
        )
    return stacked(parts[::-1])


def compute_scan(progress: Progress) -> Tables:
    problem = scanned_case()
    found = optimum(problem)
    path = history(problem, found.protocol)
    about = {
        "star_over_duration": found.switching_times[1] / found.duration,
        "irreversible_work": ocp.assess(problem, found.protocol).irreversible_work,
        "s_over_duration": path["s"] / found.duration,
    }
    return {"": scan(), "shooting": stacked([{**about, "k": path["k"], "u1": path["u1"]}])}


def draw_scan(tables: Tables) -> Figure:
    figure, (left, right) = style.new_figure(1, 2, size=(7.6, 3.5))
    curve, best = tables[""], tables["shooting"]
    star, work = best["star_over_duration"][0], best["irreversible_work"][0]
    for keeps, line, colour, label in (
        (True, "-", style.BLUE, "within the bounds"),
        (False, ":", style.GREY, "leaves the bounds"),
    ):
        part = rows(curve, curve["keeps_bounds"] == keeps)
        left.plot(
            part["star_over_duration"], part["irreversible_work"], line, color=colour, label=label
        )
    left.plot(star, work, "o", color=style.VERMILION, label=f"shooting: {star:.4f}")
    left.set(xlabel="switching time $s^*/s_f$", ylabel="irreversible work ($k_BT$)")
    left.legend(frameon=False)
    drawing.protocol_panel(right, best["s_over_duration"], best)
    style.shade_forbidden(right, float(COMPRESSION.k_min), K_MAX[2])
    right.set(xlabel=drawing.SHARE, ylabel=drawing.STIFFNESS)
    right.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.54, 0.92), fontsize=9)
    drawing.letter(
        [left, right], f"Four stages, {drawing.K_MAX} = {K_MAX[2]:g} (inferred)", "The optimum"
    )
    return figure
