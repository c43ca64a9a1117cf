"""Compiling the solvers' programs, once for each set of shapes."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from enum import IntEnum
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar
from uuid import uuid4

import jax
import numpy as np

from ocp.runtime import cache
from ocp.runtime.arrays import is_key, is_traced
from ocp.runtime.recording import Recorded, record
from ocp.runtime.settings import decisive_settings, own_settings

P = ParamSpec("P")
R = TypeVar("R")
_ARRAYS = (np.ndarray, np.generic, jax.Array)
_PLAIN = (type(None), bool, int, np.int64, float, np.float64, str, tuple, list, dict)
_PROGRAMS_KEPT = 64
# XLA's older CPU code generator compiles these programs in half the time, and they run as fast.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


class _Code(IntEnum):
    """What decides how some arguments behave."""

    OWN = 0  # this project's source alone
    RECORDED = 1  # also users' functions, by their digests
    FOREIGN = 2  # also live Python code of the user's, which may read anything


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """`jit` for a function from pytrees to arrays: array leaves are traced, the others static.

    Given concrete arguments it returns NumPy arrays, even while an outer function is traced.
    Given a user's live code it traces on every call, and reuses a program only for an equal trace.
    """

    def flat(structure: Any, constants: tuple[Any, ...], arrays: list[Any]) -> R:
        return function(*_joined(structure, constants, arrays))  # type: ignore[call-arg]

    def jitted(name: str) -> Any:
        def named(*arguments: Any) -> R:
            return flat(*arguments)

        named.__name__ = name
        return jax.jit(named, static_argnums=(0, 1))

    traceable = jitted(function.__name__)
    compiling = threading.Lock()

    @lru_cache(_PROGRAMS_KEPT)
    def program(structure: Any, constants: tuple[Any, ...], setting: tuple[Any, ...]) -> Any:
        shapes, device, _ = setting
        name, path = f"{function.__module__}.{function.__qualname__}", None
        if _code_of(structure, constants) is _Code.OWN:
            path = cache.path_for(repr([name, _describe(structure), constants, setting]))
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
    @own_settings()
    def call(*arguments: Any) -> R:
        structure, constants, arrays = _split(arguments)
        if _is_foreign(structure, constants):
            return _evaluate(
                record(lambda x: flat(structure, constants, x), arrays, rules=False), arrays
            )
        if is_traced(arrays) or any(map(is_key, arrays)):
            return traceable(structure, constants, arrays)
        arrays = [None if a is None else np.asarray(a) for a in arrays]
        shapes = tuple(None if a is None else (a.shape, a.dtype) for a in arrays)
        with compiling:
            ready = program(structure, constants, (shapes, _default_device(), decisive_settings()))
        return jax.tree.map(np.asarray, ready(arrays))

    return call  # type: ignore[return-value]


def has_foreign_code(tree: Any) -> bool:
    """Whether it holds a user's class or function, whose behaviour may change at any time."""
    return _is_foreign(*_split(tree)[:2])


@compiled
def _evaluate(recorded: Recorded, arrays: list[Any]) -> Any:
    return recorded(arrays)


def _split(tree: Any) -> tuple[Any, tuple[Any, ...], list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf if isinstance(leaf, _ARRAYS) else None for leaf in leaves]
    constants = tuple(leaf if a is None else None for leaf, a in zip(leaves, arrays, strict=True))
    return structure, constants, arrays


def _joined(structure: Any, constants: tuple[Any, ...], arrays: list[Any]) -> Any:
    leaves = [c if a is None else a for c, a in zip(constants, arrays, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def _is_foreign(structure: Any, constants: tuple[Any, ...]) -> bool:
    try:
        return _code_of(structure, constants) is _Code.FOREIGN
    except TypeError:  # Only a user's object can lack a hash.
        return True


@lru_cache(16 * _PROGRAMS_KEPT)
def _code_of(structure: Any, constants: tuple[Any, ...]) -> _Code:
    return max(_codes(jax.tree.unflatten(structure, constants)), default=_Code.OWN)


def _codes(thing: Any) -> Iterator[_Code]:
    """A class of ours that stands for a user's code says so, and is not looked into."""
    kind = type(thing)
    if kind not in _PLAIN and not cache.is_own(kind):
        yield _Code.FOREIGN
    elif getattr(kind, "stands_for_user_code", False):
        yield _Code.RECORDED
    elif is_dataclass(thing):
        yield from _codes([getattr(thing, field.name) for field in fields(thing)])
    elif isinstance(thing, tuple | list | dict):
        for item in thing.values() if isinstance(thing, dict) else thing:
            yield from _codes(item)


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


def _describe(structure: Any) -> list[Any]:
    """A pytree's structure with each type's module, which its own `repr` leaves out."""
    node = structure.node_data()
    return [] if node is None else [node, *map(_describe, structure.children())]
