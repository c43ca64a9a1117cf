"""The linear system of multiple shooting, solved by orthogonal elimination.

Multiplying the segments' Jacobians together would lose every digit along a singular arc, whose
errors grow exponentially both ways. A QR factorisation a segment is stable whatever the growth,
and its cost is linear in the number of segments.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ocp.arrays import Array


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


def factor(matrix: Staircase) -> Factors:
    width = matrix.first.shape[1]

    def eliminate(carried: Array, blocks: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        left, right = blocks
        q, r = jnp.linalg.qr(jnp.concatenate([carried, left]), mode="complete")
        following = q[len(carried) :].T @ right
        return following[width:], (q.T, r[:width], following[:width])

    carried, (q, r, following) = jax.lax.scan(eliminate, matrix.first, (matrix.left, matrix.right))
    own = jax.scipy.linalg.solve_triangular(r, jnp.concatenate([q[:, :width], following], axis=2))
    mix = jnp.concatenate([own[:, :, :-width], q[:, width:]], axis=1)
    closing = jnp.linalg.inv(jnp.concatenate([carried, matrix.last]))
    return Factors(mix, own[:, :, -width:], closing)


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
    end = factors.closing @ jnp.concatenate([carried, rows.last])
    return jnp.concatenate([jax.lax.scan(up, end, (factors.coupling, own), reverse=True)[1], end[None]])
