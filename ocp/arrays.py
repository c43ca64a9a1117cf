"""Arrays that may be concrete or traced.

Outside a trace every `jax.numpy` call compiles a program for its shapes, which costs far more
than the small bookkeeping done between solves. Such code runs on NumPy when it can.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

# A NumPy array, a JAX array or a tracer. The shape and dtype stand in the jaxtyping wrapper.
Array: TypeAlias = Any


def is_traced(*trees: object) -> bool:
    """Whether any leaf belongs to a JAX transformation, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: object) -> Any:
    """`jax.numpy` if any leaf is traced, else `numpy`."""
    return jnp if is_traced(*trees) else np


def as_float(value: object) -> Array:
    """A float64 array, traced only if `value` is."""
    return namespace(value).asarray(value, dtype=np.float64)
