"""Indirect shooting on the costates of Pontryagin's maximum principle."""

from pmp.shooting import Shooting

__all__ = ["Shooting"]
