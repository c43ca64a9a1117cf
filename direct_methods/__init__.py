"""Direct transcription, with the box on the control held exactly."""

from direct_methods.descent import Optax
from direct_methods.interior_point import InteriorPoint
from direct_methods.shapes import Spline, Steps

__all__ = ["InteriorPoint", "Optax", "Spline", "Steps"]
