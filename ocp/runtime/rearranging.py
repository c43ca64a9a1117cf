"""JAX's primitives that only move entries about, for NumPy arrays that may hold anything.

Each takes its primitive's operands and parameters, and returns a list of results.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ocp.runtime.arrays import Array

Numbers = tuple[int, ...]


def _broadcast(x: Array, *, shape: Numbers, broadcast_dimensions: Numbers, **_: Any) -> list[Array]:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return [np.broadcast_to(np.expand_dims(x, new), shape)]


def _reshape(x: Array, *, new_sizes: Numbers, dimensions: Numbers | None, **_: Any) -> list[Array]:
    return [(x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)]


def _slice(
    x: Array, *, start_indices: Numbers, limit_indices: Numbers, strides: Numbers | None, **_: Any
) -> list[Array]:
    return [x[(*map(slice, start_indices, limit_indices, strides or (1,) * x.ndim), ...)]]


def _pad(x: Array, filler: Array, *, padding_config: tuple[Numbers, ...], **_: Any) -> list[Array]:
    """The padding before and after may be negative, and there may be some between the entries."""
    for axis, (before, after, between) in enumerate(padding_config):
        count = x.shape[axis]
        places = np.arange(-before, count + max(count - 1, 0) * between + after)
        source, offset = np.divmod(places, between + 1)
        source[(places < 0) | (offset > 0) | (source >= count)] = count
        extra = np.broadcast_to(filler, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
        x = np.concatenate([x, extra], axis).take(source, axis)
    return [x]


def _unstack(x: Array, *, axis: int, **_: Any) -> list[Array]:
    return [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])]


RULES: dict[str, Callable[..., list[Array]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension, **_: [np.concatenate(xs, dimension)],
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda x, dimensions, **_: [np.flip(x, dimensions)],
    "slice": _slice,
    "split": lambda x, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions, **_: [x.squeeze(tuple(dimensions))],
    "stack": lambda *xs, axis, **_: [np.stack(xs, axis)],
    "transpose": lambda x, permutation, **_: [x.transpose(permutation)],
    "unstack": _unstack,
}
