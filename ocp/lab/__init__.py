"""From a protocol to the laboratory and back. Every step works in memory as well as on files."""

from ocp.lab.analysis import Analysis, analyse
from ocp.lab.apparatus import Apparatus
from ocp.lab.calibration import Calibration
from ocp.lab.detector import Detector
from ocp.lab.detector_fit import calibrate
from ocp.lab.ensemble import Ensemble, simulate
from ocp.lab.estimate import Estimate
from ocp.lab.generator import export
from ocp.lab.landing import Landing
from ocp.lab.learning import Learned, learn
from ocp.lab.plots import plot
from ocp.lab.polishing import Polished, polish
from ocp.lab.reading import read_trace
from ocp.lab.response import Response
from ocp.lab.spectrum import Spectrum, fit_spectrum
from ocp.lab.trace import Trace
from ocp.lab.waveform import Waveform, read_waveform

__all__ = [
    "Analysis",
    "Apparatus",
    "Calibration",
    "Detector",
    "Ensemble",
    "Estimate",
    "Landing",
    "Learned",
    "Polished",
    "Response",
    "Spectrum",
    "Trace",
    "Waveform",
    "analyse",
    "calibrate",
    "export",
    "fit_spectrum",
    "learn",
    "plot",
    "polish",
    "read_trace",
    "read_waveform",
    "simulate",
]
