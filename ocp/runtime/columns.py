"""One small function at many points. They lie on the last axis, along which XLA vectorises."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ocp.runtime.arrays import Array
from ocp.runtime.unrolling import MOST_ENTRIES, unrolled

_FEW_INPUTS = 10


def by_column(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap` over the last axis of every argument and result."""
    leaves, shapes = jax.tree.leaves(arguments), jax.tree.map(_of_one_column, arguments)
    if any(shape.size > MOST_ENTRIES for shape in jax.tree.leaves(shapes)):
        return jax.vmap(function, in_axes=-1, out_axes=-1)(*arguments)
    closed, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    count = leaves[0].shape[-1]
    rows = [
        list(jnp.reshape(leaf, (np.prod(leaf.shape[:-1], dtype=int), count))) for leaf in leaves
    ]
    found = iter(jax.vmap(lambda rows: unrolled(closed, rows))(rows))

    def stacked(result: jax.ShapeDtypeStruct) -> Array:
        rows = next(found)
        return (jnp.stack(rows) if rows else jnp.zeros(0, result.dtype)).reshape(
            *result.shape, count
        )

    return jax.tree.map(stacked, results)


def _of_one_column(array: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape[:-1], array.dtype)


def column_slopes(
    function: Callable[[Array], tuple[Any, Any]],
    points: Float[Array, "inputs columns"],
    directions: Float[Array, "directions inputs"] | None = None,
) -> tuple[Any, Any]:
    """`function` takes all the columns, treats each alone, and returns a pair. This gives the first
    part's derivatives, by each input or along each direction on a new first axis; and the second
    part as it is. A derivative taken inside the `vmap` would not keep the columns last."""

    def along(direction: Float[Array, " inputs"]) -> tuple[Any, Any]:
        tangents = jnp.broadcast_to(direction[:, None], points.shape)
        return jax.jvp(function, (points,), (tangents,), has_aux=True)[1:]

    directions = np.eye(len(points)) if directions is None else directions
    return jax.vmap(along, out_axes=(0, None))(directions)


def column_jacobians(
    function: Callable[..., Float[Array, " outputs"]],
    points: Float[Array, "inputs columns"],
    *others: Array,
    lower: bool = False,
) -> tuple[Float[Array, "inputs outputs columns"], Float[Array, "outputs columns"]]:
    """A function of one column: its derivatives by the first argument, and its values. With `lower`
    only the lower triangle is wanted.

    With few inputs each derivative is written out alone. Its zeros then drop out, and XLA does not
    work out every sine again for each input. That is three or four times as fast.
    """
    if len(points) > _FEW_INPUTS:
        return column_slopes(lambda x: (by_column(function, x, *others),) * 2, points)

    def rows(point: Array, *others: Array) -> tuple[list[Array], Array]:
        values, linear = jax.linearize(lambda x: function(x, *others), point)
        found = map(jax.jit(linear), np.eye(len(point)))
        kept = np.tri(len(point), len(values), 0 if lower else len(values), bool)
        return [jnp.where(*pair, 0.0) for pair in zip(kept, found, strict=True)], values

    slopes, values = by_column(rows, points, *others)
    return jnp.stack(slopes), values
