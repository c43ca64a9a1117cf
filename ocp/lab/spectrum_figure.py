"""A spectrum and its fit, drawn."""

from typing import TYPE_CHECKING

import numpy as np

from ocp.files import style
from ocp.lab.spectrum import Spectrum
from ocp.physics.units import prefixed, readable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SPECTRUM_POINTS = 400


def spectrum_figure(fit: Spectrum) -> "Figure":
    figure, (panel,) = style.new_figure(size=(8.0, 4.6))
    factor, unit = prefixed(fit.frequency.value, "Hz")
    f, size = fit.frequencies * factor, -(-len(fit.frequencies) // _SPECTRUM_POINTS)
    coarse = [x[: len(x) // size * size].reshape(-1, size).mean(axis=1) for x in (f, fit.density)]
    panel.semilogy(f, fit.density, color="0.82", linewidth=0.5, label="periodogram")
    panel.semilogy(*coarse, color=style.BLUE, linewidth=1, label="averaged")
    fitted = np.where(fit.used, fit.model, np.nan)
    panel.semilogy(f, fitted, color=style.VERMILION, linestyle="--", label="fit, on the bins used")
    panel.set_ylim(bottom=coarse[1].min() / 10)
    signal = style.literal(fit.unit or "signal")
    panel.set(xlabel=f"frequency ({unit})", ylabel=f"spectral density ({signal}²/Hz)")
    panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderaxespad=0)
    figure.suptitle(
        f"{readable(fit.frequency.value, 'Hz', 5)}, "
        f"damping {fit.damping.value:.4g} ± {fit.damping.error:.3g} /s"
    )
    return figure
