"""The linear system of multiple shooting, solved by orthogonal elimination.

Multiplying the segments' Jacobians together would lose every digit along a singular arc, whose
errors grow exponentially both ways. A QR factorisation a segment is stable whatever the growth,
and its cost is linear in the number of segments.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ocp.runtime.arrays import Array


class Rows(NamedTuple):
    """One value for each condition: at the start, across each segment, and at the end."""

    first: Float[Array, " first"]
    across: Float[Array, "segments width"]
    last: Float[Array, " last"]


class Staircase(NamedTuple):
    """The Jacobian. Segment j's rows hold `left[j]` for node j and `right[j]` for node j + 1."""

    first: Float[Array, "first width"]
    left: Float[Array, "segments width width"]
    right: Float[Array, "segments width width"]
    last: Float[Array, "last width"]


class Factors(NamedTuple):
    """`mix` takes the carried and new right-hand sides to a node's own part and the next carry."""

    mix: Float[Array, "segments first+width first+width"]
    coupling: Float[Array, "segments width width"]
    closing: Float[Array, "width width"]


def blank(segments: int, width: int, first: int) -> Factors:
    """Zeros of the right shapes, for `first` conditions at the start."""
    rows = width + first
    return Factors(
        *map(jnp.zeros, [(segments, rows, rows), (segments, width, width), (width, width)])
    )


def factor(matrix: Staircase) -> Factors:
    width = matrix.first.shape[1]

    def eliminate(carried: Array, blocks: tuple[Array, Array]) -> tuple[Array, Array]:
        left, right = blocks
        block = jnp.block([[carried, jnp.zeros_like(carried)], [left, right]])
        reduced = _reduce(block, width)
        return reduced[width:, :width], reduced

    carried, reduced = jax.lax.scan(eliminate, matrix.first, (matrix.left, matrix.right))
    closing = _reduce(jnp.concatenate([carried, matrix.last]), width)
    return Factors(reduced[:, :, width:], reduced[:, :width, :width], closing)


def _reduce(block: Float[Array, "rows columns"], width: int) -> Float[Array, "rows rest"]:
    """Turn the first `width` columns into the identity, and return the others with the row
    operations beside them. Below the diagonal these are Householder reflections.

    Written out, it compiles into the loop around it, where a LAPACK call a segment would not.
    """
    rows = jnp.arange(len(block))

    def clear(column: int, block: Array) -> Array:
        entries = jax.lax.dynamic_index_in_dim(block, column, axis=1, keepdims=False)
        below, here = jnp.where(rows >= column, entries, 0.0), rows == column
        diagonal = jax.lax.dynamic_index_in_dim(entries, column, keepdims=False)
        pivot = jnp.where(diagonal < 0, 1.0, -1.0) * jnp.sqrt(jnp.sum(below**2))
        mirror = below - here * pivot
        image = jnp.sum(mirror[:, None] * block, axis=0) / (pivot * (pivot - diagonal))
        row = jax.lax.dynamic_index_in_dim(block, column, keepdims=False)
        row = (row - (diagonal - pivot) * image) / pivot
        block = block - mirror[:, None] * image[None, :] - (entries - below)[:, None] * row[None, :]
        return jnp.where(here[:, None], row[None, :], block)

    widened = jnp.concatenate([block, jnp.eye(len(block))], axis=1)
    return jax.lax.fori_loop(0, width, clear, widened)[:, width:]


def solve(factors: Factors, rows: Rows) -> Float[Array, "segments+1 width"]:
    width = len(factors.closing)

    def down(carried: Array, segment: tuple[Array, Array]) -> tuple[Array, Array]:
        mix, across = segment
        mixed = jnp.sum(mix * jnp.concatenate([carried, across])[None, :], axis=1)
        return mixed[width:], mixed[:width]

    def up(following: Array, segment: tuple[Array, Array]) -> tuple[Array, Array]:
        coupling, own = segment
        node = own - jnp.sum(coupling * following[None, :], axis=1)
        return node, node

    carried, own = jax.lax.scan(down, rows.first, (factors.mix, rows.across))
    end = jnp.sum(factors.closing * jnp.concatenate([carried, rows.last])[None, :], axis=1)
    return jnp.concatenate(
        [jax.lax.scan(up, end, (factors.coupling, own), reverse=True)[1], end[None]]
    )
