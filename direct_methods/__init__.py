"""Direct transcription, with the box on the control held exactly."""

from direct_methods.interior_point import InteriorPoint

__all__ = ["InteriorPoint"]
