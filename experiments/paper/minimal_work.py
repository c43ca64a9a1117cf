"""The main text's minimal-work protocols, with their moments and irreversible power."""

import numpy as np
from matplotlib.figure import Figure

import ocp
from experiments.paper import drawing
from experiments.paper.cases import COMPRESSION, least_time, optimum, varied
from experiments.paper.tables import Progress, Tables, grouped, history, stacked
from ocp.files import style

# In units of the minimal time. The paper's text does not give its own.
_DURATIONS = (1.2, 2.0, 4.0)
_LOOKS = (
    (style.VERMILION, "-"),
    (style.BLUE, "--"),
    (style.GREEN, "-"),
    (style.ORANGE, (0, (3, 1))),
    (style.BLACK, "-."),
)


def compute(progress: Progress) -> Tables:
    least = least_time(COMPRESSION)
    problems = [COMPRESSION, *(varied(COMPRESSION, duration=n * least) for n in _DURATIONS)]
    parts = []
    for done, problem in enumerate(problems):
        progress(done, len(problems))
        found = optimum(problem)
        path, duration = history(problem, found.protocol), float(found.duration)
        parts.append(_part(duration, path))
    return {"": stacked([*parts, _part(np.inf, quasistatic(COMPRESSION))])}


def quasistatic(problem: ocp.Transition) -> dict[str, np.ndarray]:
    """The paper's long-time formula over unit time, with the particle always in equilibrium."""
    path = history(problem, ocp.comparison_protocol(problem, "long_time", 1.0))
    moments = ocp.Trap().equilibrium(path["k"]).T
    return {
        **path,
        **dict(zip(("u1", "u2", "u3"), moments, strict=True)),
        "work": np.log(path["k"] / problem.k_i) / 2,
        "irreversible_power": np.zeros_like(path["k"]),
    }


def _part(duration: float, path: dict[str, np.ndarray]) -> dict[str, object]:
    scale = duration if np.isfinite(duration) else 1.0
    return {
        "duration": duration,
        "s_over_duration": path["s"] / scale,
        **{name: path[name] for name in ("k", "u1", "u2", "u3", "work")},
        "duration_times_irreversible_power": scale * path["irreversible_power"],
    }


def draw(tables: Tables) -> Figure:
    figure, panels = style.new_figure(
        5, size=(4.8, 8.6), sharex=True, height_ratios=[5, 3, 3, 3, 4]
    )
    columns = {
        "k": drawing.STIFFNESS,
        "u1": "$u_1$ (scaled $⟨x^2⟩$)",
        "u2": "$u_2$ (scaled $⟨xv⟩$)",
        "u3": "$u_3$ (scaled $⟨v^2⟩$)",
        "duration_times_irreversible_power": r"$s_f\,P_\mathrm{irr}$ ($k_BT$)",
    }
    curves = grouped(tables[""], "duration")
    for (duration, curve), (colour, line) in zip(curves.items(), _LOOKS, strict=True):
        label = f"$s_f$ = {duration:.2f}" + ", minimal" * (duration == min(curves))
        for panel, (column, name) in zip(panels, columns.items(), strict=True):
            panel.plot(
                curve["s_over_duration"],
                curve[column],
                color=colour,
                linestyle=line,
                label=label if np.isfinite(duration) else "quasistatic",
            )
            panel.set_ylabel(name)
            panel.margins(x=0)
    style.shade_forbidden(panels[0], float(COMPRESSION.k_min), float(COMPRESSION.k_max))
    panels[-1].set_xlabel(drawing.SHARE)
    figure.align_ylabels()
    drawing.letter(panels)
    drawing.legend_above(figure, panels[0], columns=3)
    return figure
