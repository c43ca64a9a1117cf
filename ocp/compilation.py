"""Compiling the solvers' programs."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
R = TypeVar("R")
_ARRAYS = (np.ndarray, np.generic, jax.Array)


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """`jit` for a function from pytrees to arrays: array leaves are traced, the others static."""

    def flat(structure: Any, constants: tuple[Any, ...], arrays: list[Any]) -> R:
        leaves = [c if a is None else a for c, a in zip(constants, arrays, strict=True)]
        return function(*jax.tree.unflatten(structure, leaves))  # type: ignore[call-arg]

    flat.__name__ = function.__name__
    program = jax.jit(flat, static_argnums=(0, 1))

    @wraps(function)
    def call(*arguments: Any) -> R:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf if isinstance(leaf, _ARRAYS) else None for leaf in leaves]
        constants = tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
        results = program(structure, constants, arrays)
        return jax.tree.map(lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x), results)

    return call  # type: ignore[return-value]


def enable_cache(directory: object = None) -> None:
    """Keep compiled programs on disk."""
