"""The look of every plot. Figures are made without pyplot, so no global state changes."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp.runtime import atomic
from ocp.runtime.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, BLACK, GREY = "#CC79A7", "#56B4E9", "#000000", "#777777"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK)
DPI = 130


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    size: tuple[float, float] | None = None,
    layout: str | None = "constrained",
    **options: Any,
) -> tuple["Figure", list["Axes"]]:
    """A figure, `size` in inches, and its axes row by row. `options` go to `Figure.subplots`."""
    from matplotlib.figure import Figure  # Slow to import.

    size = size or (2.6 + 4.4 * columns, 1.6 + 2.2 * rows)
    figure = Figure(figsize=size, dpi=DPI, layout=layout)  # type: ignore[arg-type]
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for panel in axes:
        panel.set_prop_cycle(color=COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.92", linewidth=0.6)
        panel.set_axisbelow(True)
    return figure, axes


def shade_forbidden(panel: "Axes", lower: float | None, upper: float | None) -> None:
    """Shade what lies outside the bounds. Call it after plotting, as it fixes the limits."""
    shown = [x for x in (lower, upper, panel.dataLim.y0, panel.dataLim.y1) if x is not None]
    bottom, top = min(shown), max(shown)
    margin = 0.1 * ((top - bottom) or abs(top) or 1.0)
    if lower is not None:
        panel.axhspan(
            bottom - margin, lower, color="0.85", linewidth=0, zorder=0, label="forbidden"
        )
    if upper is not None:
        panel.axhspan(upper, top + margin, color="0.85", linewidth=0, zorder=0)
    panel.set_ylim(bottom - margin, top + margin)


def literal(text: object) -> str:
    """Users' text for a title or a label, which Matplotlib will not read as mathematics."""
    return printable(str(text)).replace("$", r"\$")


def png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DPI, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def save_figure(figure: "Figure", path: str | Path) -> None:
    """Write a figure in the format of its suffix, leaving an earlier file whole on failure."""
    with atomic.replacing(path) as scratch:
        figure.savefig(scratch, dpi=DPI)
