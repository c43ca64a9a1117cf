"""The supplement's minimal time against k_f: its three-bang family beside the true optimum."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import ocp
from experiments.paper import drawing
from experiments.paper.cases import optimum, swept, varied
from experiments.paper.tables import Progress, Tables, grouped, history, stacked
from experiments.paper.three_bangs import three_bangs
from ocp.files import style

# The paper's two insets. Its text gives no other k_i.
GENTLE = ocp.minimal_time(k_i=0.4, k_f=1, k_min=0, k_max=4)
STRONG = varied(GENTLE, k_f=3.18)
_INITIAL = (0.4, 1.0, 2.5)
_FINAL = np.union1d(np.arange(2, 39) / 10, STRONG.k_f)
# The time rises steeply on each side of k_f = k_i, so a point is added at this distance.
_CLOSE = 0.02
# Three bangs are sought up to this multiple of the true minimal time.
_LONGEST = 2.5
_MARKERS = "os^"


def best_three_bangs(problem: ocp.Transition, least: float) -> ocp.Protocol:
    """The shortest three bangs for a problem whose true minimal time is `least`."""
    if not (roots := three_bangs(problem, _LONGEST * least)):
        raise ocp.SolveError(f"No three bangs were found for k: {problem.k_i} → {problem.k_f}.")
    return roots[0]


def compute(progress: Progress) -> Tables:
    problems = [
        varied(GENTLE, k_i=k_i, k_f=k_f)
        for k_i in _INITIAL
        for k_f in np.union1d(_FINAL, [k_i - _CLOSE, k_i + _CLOSE])
    ]
    found = swept(problems, progress)
    family = [
        best_three_bangs(problem, least).duration if least > 0 else np.nan
        for problem, least in zip(problems, found["cost"], strict=True)
    ]
    curves = {
        "k_i": [problem.k_i for problem in problems],
        "k_f": [problem.k_f for problem in problems],
        "status": found["status"],
        "minimal_time": found["cost"],
        "arcs": found["arcs"],
        "three_bang_time": family,
    }
    insets = (
        ("b", GENTLE, best_three_bangs(GENTLE, float(optimum(GENTLE).cost))),
        ("c", STRONG, best_three_bangs(STRONG, float(optimum(STRONG).cost))),
        ("d", STRONG, optimum(STRONG).protocol),
    )
    parts = []
    for panel, problem, protocol in insets:
        about = {"k_f": problem.k_f, "bangs": len(protocol.jumps) + 1}
        path = history(problem, protocol)
        parts.append({"panel": panel, **about, "duration": protocol.duration, **path})
    return {"": stacked([curves]), "insets": stacked(parts)}


def draw(tables: Tables) -> Figure:
    figure, panels = style.new_figure(2, 3, size=(7.6, 6.6), height_ratios=[5, 2.4])
    main, insets = panels[0], panels[3:]
    main.set_subplotspec(main.get_gridspec()[0, :])  # type: ignore[index]
    for spare in panels[1:3]:
        spare.remove()
    curves = grouped(tables[""], "k_i")
    for (k_i, curve), colour, marker in zip(curves.items(), style.COLOURS, _MARKERS, strict=False):
        main.plot(curve["k_f"], curve["minimal_time"], color=colour)
        look: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 4, "mfc": "none"}
        main.plot(curve["k_f"], curve["three_bang_time"], linestyle="none", **look)
        main.plot([], [], label=f"$k_i$ = {k_i:g}", **look)
    main.set(xlabel="final stiffness $k_f$ ($γ^2/m$)", xlim=(GENTLE.k_min, GENTLE.k_max))
    main.set(ylabel=r"minimal time $s_\mathrm{th}$ ($m/γ$)", ylim=(0, None))
    main.legend(loc="upper center", ncols=3, frameon=False)

    titles = ["Lines: the optimum. Points: the paper's three bangs."]
    for panel, (name, path) in zip(insets, grouped(tables["insets"], "panel").items(), strict=True):
        point = (path["k_f"][0], path["duration"][0])
        drawing.protocol_panel(panel, path["s"], path)
        style.shade_forbidden(panel, float(GENTLE.k_min), float(GENTLE.k_max))
        panel.set_xlabel(drawing.TIME)
        titles.append(f"{path['bangs'][0]} bangs, $s_f$ = {point[1]:.3f}")
        offset = (26, -26) if name == "d" else (-26, 22)
        arrow = {"arrowstyle": "->", "linewidth": 0.8}
        main.annotate(f"({name})", point, offset, textcoords="offset points", arrowprops=arrow)
    insets[0].set_ylabel(drawing.STIFFNESS)
    drawing.letter([main, *insets], *titles)
    entries = insets[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    return figure
