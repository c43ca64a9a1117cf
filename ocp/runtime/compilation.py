"""Compiling the solvers' programs, once for each set of shapes."""

import threading
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar
from uuid import uuid4

import jax
import numpy as np

from ocp.runtime import cache

P = ParamSpec("P")
R = TypeVar("R")
_ARRAYS = (np.ndarray, np.generic, jax.Array)
_PROGRAMS_KEPT = 64
# XLA's older CPU code generator compiles these programs in half the time, and they run as fast.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """`jit` for a function from pytrees to arrays: array leaves are traced, the others static.

    Given concrete arguments it returns NumPy arrays, even while an outer function is traced.
    """

    def jitted(name: str) -> Any:
        def flat(structure: Any, constants: tuple[Any, ...], arrays: list[Any]) -> R:
            leaves = [c if a is None else a for c, a in zip(constants, arrays, strict=True)]
            return function(*jax.tree.unflatten(structure, leaves))  # type: ignore[call-arg]

        flat.__name__ = name
        return jax.jit(flat, static_argnums=(0, 1))

    traceable = jitted(function.__name__)
    compiling = threading.Lock()

    @lru_cache(_PROGRAMS_KEPT)
    def program(
        structure: Any, constants: tuple[Any, ...], shapes: tuple[Any, ...], device: Any
    ) -> Any:
        name = f"{function.__module__}.{function.__qualname__}"
        own = _is_own(structure) and all(cache.is_own(type(c)) for c in constants)
        path = (
            cache.path_for(repr([name, _describe(structure), constants, shapes, device]))
            if own
            else None
        )
        if path and (stored := cache.read(path, device)):
            return stored
        arrays = [shape and jax.ShapeDtypeStruct(*shape) for shape in shapes]
        # A program that JAX's cache supplies is stored without its code. A new name avoids it.
        source = jitted(f"{function.__name__}_{uuid4().hex}") if path else traceable
        built = _compile(source.lower(structure, constants, arrays), device)
        if path:
            cache.write(path, built)
        return built

    @wraps(function)
    def call(*arguments: Any) -> R:
        leaves, structure = jax.tree.flatten(arguments)
        arrays: list[Any] = [leaf if isinstance(leaf, _ARRAYS) else None for leaf in leaves]
        constants = tuple(
            leaf if a is None else None for leaf, a in zip(leaves, arrays, strict=True)
        )
        if any(map(_needs_jit, arrays)):
            return traceable(structure, constants, arrays)
        arrays = [None if a is None else np.asarray(a) for a in arrays]
        shapes = tuple(None if a is None else (a.shape, a.dtype) for a in arrays)
        with compiling:
            ready = program(structure, constants, shapes, _default_device())
        return jax.tree.map(np.asarray, ready(arrays))

    return call  # type: ignore[return-value]


def _needs_jit(array: Any) -> bool:
    """Tracers and random keys have no NumPy form."""
    is_key = isinstance(array, jax.Array) and jax.dtypes.issubdtype(
        array.dtype, jax.dtypes.prng_key
    )
    return is_key or isinstance(array, jax.core.Tracer)


def _default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _compile(lowered: jax.stages.Lowered, device: jax.Device) -> jax.stages.Compiled:
    if device.platform == "cpu":
        try:
            return lowered.compile(_CPU_OPTIONS)
        except jax.errors.JaxRuntimeError:
            pass  # This XLA does not have the option.
    return lowered.compile()


def _is_own(structure: Any) -> bool:
    node = structure.node_data()
    return node is None or (cache.is_own(node[0]) and all(map(_is_own, structure.children())))


def _describe(structure: Any) -> list[Any]:
    """A pytree's structure with each type's module, which its own `repr` leaves out."""
    node = structure.node_data()
    return [] if node is None else [node, *map(_describe, structure.children())]
