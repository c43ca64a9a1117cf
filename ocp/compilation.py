"""Compiling the solvers' programs."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx

P = ParamSpec("P")
R = TypeVar("R")


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """`jit` for a function of pytrees: arrays are traced and all other leaves are static."""
    return eqx.filter_jit(function)
