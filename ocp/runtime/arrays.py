"""Arrays that may be concrete or traced.

Outside a trace every `jax.numpy` call compiles a program for its shapes, which costs far more
than the small bookkeeping done between solves. Such code runs on NumPy when it can.
"""

import os
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

jax.config.update("jax_enable_x64", True)

# XLA's CPU backend compiles a loop into one kernel only if a pass touches under 1 kB. As separate
# kernels a Riccati sweep is eight times slower, and a whole solve three times. XLA ignores backend
# options that it does not know, and reads this one when the first array is made.
if "xla_backend_extra_options" not in (_flags := os.environ.get("XLA_FLAGS", "")):
    os.environ["XLA_FLAGS"] = (
        f"{_flags} --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=2000000"
    ).strip()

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


def product(left: Float[Array, "... a b"], right: Float[Array, "... b c"]) -> Array:
    """`left @ right`, as sums that the compiler fuses. Much the quicker for tiny matrices."""
    terms = [left[..., :, i, None] * right[..., None, i, :] for i in range(left.shape[-1])]
    return sum(terms[1:], terms[0])
