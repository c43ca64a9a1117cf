"""The path from which the first release offered `calibrate`."""

from ocp.lab.detector_fit import calibrate

__all__ = ["calibrate"]
