"""What the figures share in their looks."""

import io
from string import ascii_lowercase

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.paper.tables import Table
from ocp.files import style

_DPI = 160
SHARE = "time $s/s_f$"
TIME = "time $s$ ($m/γ$)"
DURATION = "duration $s_f$ ($m/γ$)"
K_MAX = r"$k_\mathrm{max}$"
STIFFNESS = "stiffness $k$ ($γ^2/m$)"


def letter(panels: list[Axes], *titles: str) -> None:
    """Give each panel its letter, and its title if there are any."""
    for index, panel in enumerate(panels):
        title = titles[index] if titles else ""
        panel.set_title(f"({ascii_lowercase[index]}) {title}".strip(), loc="left", fontsize=10)


def legend_above(figure: Figure, *panels: Axes, columns: int) -> None:
    """One legend for the labelled lines of these panels, each label once and the shading last."""
    entries: dict[str, Artist] = {}
    for panel in panels:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    entries = dict(sorted(entries.items(), key=lambda entry: entry[0] == "forbidden"))
    figure.legend(
        entries.values(),
        entries,
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        columnspacing=1.2,
    )


def protocol_panel(panel: Axes, times: np.ndarray, history: Table) -> None:
    """The stiffness, and the stiffness that would hold the present variance at rest."""
    panel.plot(times, history["k"], color=style.BLUE, label="stiffness $k$")
    panel.plot(
        times, 1 / history["u1"], "--", color=style.VERMILION, label="inverse variance $1/u_1$"
    )
    panel.margins(x=0)


def signs(arcs: str) -> str:
    """Arcs with a true minus sign, which is as wide as the plus."""
    return arcs.replace("-", "−")


def figure_files(name: str, figure: Figure) -> dict[str, bytes]:
    """The figure as PNG and PDF. Without a date, the same numbers give the same PDF."""
    files = {}
    for form, metadata in (("png", None), ("pdf", {"CreationDate": None})):
        image = io.BytesIO()
        figure.savefig(image, format=form, dpi=_DPI, metadata=metadata)
        files[f"{name}.{form}"] = image.getvalue()
    return files
