"""The comparison's figures, with one panel a problem."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.compare.measure import INTERIOR_POINT, METHODS, PROBLEMS, SHOOTING, Row
from experiments.paper.drawing import SHARE, legend_above, letter
from ocp.files import style

_MARKERS = dict(zip(METHODS, "os^", strict=True))
_COLOURS = dict(zip(METHODS, style.COLOURS, strict=False))
_ROUNDING = 1e-15


def _panels(*, share_y: bool = True) -> tuple[Figure, dict[str, Axes]]:
    figure, panels = style.new_figure(1, len(PROBLEMS), size=(7.2, 3.0), sharey=share_y)
    letter(panels, *PROBLEMS)
    return figure, dict(zip(PROBLEMS, panels, strict=True))


def _column(rows: list[Row], key: str, problem: str, method: str) -> np.ndarray:
    return np.array([r[key] for r in rows if (r["problem"], r["method"]) == (problem, method)])


def error_against(key: str, label: str, rows: list[Row]) -> Figure:
    figure, panels = _panels()
    for name, panel in panels.items():
        for method, colour in _COLOURS.items():
            x, error, status = (_column(rows, k, name, method) for k in (key, "error", "status"))
            error, failed, marker = (
                np.maximum(error, _ROUNDING),
                status != "solved",
                _MARKERS[method],
            )
            panel.loglog(x, error, marker=marker, markersize=5, color=colour, label=method)
            panel.plot(x[failed], error[failed], marker, markersize=5, color=colour, mfc="white")
        panel.plot([], [], "o", color=style.BLACK, mfc="white", label="not called solved")
        panel.set_xlabel(label)
    figure.axes[0].set_ylabel("error in the work (kT)")
    legend_above(figure, figure.axes[0], columns=4)
    return figure


def share_solved(rows: list[Row]) -> Figure:
    figure, panels = _panels()
    for name, panel in panels.items():
        shares = [100 * _column(rows, "found", name, method).mean() for method in METHODS]
        names = [method.replace(" ", "\n") for method in METHODS]
        panel.bar_label(panel.bar(names, shares, color=list(_COLOURS.values())), fmt="%.0f")
        panel.set_ylim(0, 112)
    figure.axes[0].set_ylabel("random starts that reach\nthe optimum (%)")
    return figure


def costates(rows: list[Row]) -> Figure:
    figure, panels = _panels(share_y=False)
    for name, panel in panels.items():
        for index, (colour, line) in enumerate(
            zip(style.COLOURS, ("-", "--", "-."), strict=False), 1
        ):
            exact, rough = (
                [_column(rows, key, name, method) for key in ("share", f"p{index}")]
                for method in (SHOOTING, INTERIOR_POINT)
            )
            panel.plot(*exact, line, color=colour, label=f"$p_{index}$, shooting")
            panel.plot(*rough, "o", markevery=8, markersize=3.5, color=colour, mfc="white")
        panel.plot(
            [], [], "o", markersize=3.5, color=style.BLACK, mfc="white", label="direct multipliers"
        )
        panel.set_xlabel(SHARE)
    figure.axes[0].set_ylabel("costate × state's size (kT)")
    legend_above(figure, figure.axes[0], columns=4)
    return figure
