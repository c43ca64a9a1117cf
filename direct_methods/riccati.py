"""The Newton step of an optimal-control problem, at a cost linear in the number of cells.

Everything is in homogeneous coordinates. With the point (δx, 1, δu), one matrix holds a cell's
Hessian and gradient, and another its Jacobian and defect, so that a stage is two products.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from ocp.runtime.arrays import Array, product


class Model(NamedTuple):
    """Minimise Σ ½ w'·stage·w + ½ y'·final·y, where y = (δx, 1), w = (y, δu) and y⁺ = flow·w."""

    flow: Float[Array, "cells y w"]
    stage: Float[Array, "cells w w"]
    final: Float[Array, "y y"]


class Sweep(NamedTuple):
    """The cost to go from the end of each cell, and the best δu as a function of y."""

    convex: Bool[Array, ""]
    to_go: Float[Array, "cells y y"]
    feedback: Float[Array, "cells control y"]
    first: Float[Array, " y"]


def blank(model: Model) -> Sweep:
    """A failed sweep of the right shapes."""
    cells, size, width = model.flow.shape
    shapes = (cells, size, size), (cells, width - size, size), (size,)
    return Sweep(jnp.zeros((), bool), *map(jnp.zeros, shapes))


def backward(
    model: Model, diagonal: Float[Array, "cells control"], free: Float[Array, ""] | None
) -> Sweep:
    """Eliminate the controls from the last cell to the first, with `diagonal` added to theirs.

    δx starts at zero. If `free` is given, its last component is an unknown too, with that much
    added curvature. All pivots are positive exactly when the model has a minimum.
    """
    size, width = model.flow.shape[1:]

    def stage(to_go: Array, cell: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        flow, cost, added = cell
        joint = cost + product(flow.T, product(to_go, flow))
        pivots, rows = [], []
        for i in range(width - 1, size - 1, -1):
            pivot, row = joint[i, i] + added[i - size], joint[i, :i]
            joint = joint[:i, :i] - row[:, None] * row[None, :] / pivot
            pivots.append(pivot)
            rows.append(-row / pivot)
        return (joint + joint.T) / 2, (to_go, jnp.stack(pivots), *rows)

    cells = (model.flow, model.stage, diagonal)
    start, (to_go, pivots, *rows) = jax.lax.scan(stage, model.final, cells, reverse=True)
    gains: list[Array] = []
    for row in reversed(rows):
        earlier = (row[:, size + i, None] * gain for i, gain in enumerate(gains))
        gains.append(sum(earlier, row[:, :size]))

    convex, first = jnp.all(pivots > 0), jnp.zeros(size).at[-1].set(1.0)
    if free is not None:
        pivot = start[-2, -2] + free
        convex, first = convex & (pivot > 0), first.at[-2].set(-start[-2, -1] / pivot)
    return Sweep(convex, to_go, jnp.stack(gains, axis=1), first)


def forward(
    model: Model, sweep: Sweep
) -> tuple[Float[Array, "cells+1 x"], Float[Array, "cells control"], Float[Array, "cells x"]]:
    """The minimiser's δx and δu, and the multiplier of each cell's flow."""
    size = len(sweep.first)
    closed = model.flow[:, :, :size] + product(model.flow[:, :, size:], sweep.feedback)

    def advance(y: Array, flow: Array) -> tuple[Array, Array]:
        y = product(flow, y)
        return y, y

    ends = jax.lax.scan(advance, sweep.first[:, None], closed)[1]
    points = jnp.concatenate([sweep.first[None, :, None], ends])
    controls = product(sweep.feedback, points[:-1])
    return points[:, :-1, 0], controls[:, :, 0], product(sweep.to_go, ends)[:, :-1, 0]
