"""The Newton step of an optimal-control problem, at a cost linear in the number of cells.

Everything is in homogeneous coordinates. With the point (δx, 1, δu), one matrix holds a cell's
Hessian and gradient, and another its Jacobian and defect, so that a stage is two products.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ocp.runtime.arrays import Array, product


class Model(NamedTuple):
    """Minimise Σ ½ w'·stage·w + ½ y'·final·y, where y = (δx, 1), w = (y, δu) and y⁺ = flow·w.

    The first y is `opening` times (θ, 1), for the best θ.
    """

    flow: Float[Array, "cells y w"]
    stage: Float[Array, "cells w w"]
    final: Float[Array, "y y"]
    opening: Float[Array, "y unknowns+1"]


class Sweep(NamedTuple):
    """The cost to go from the end of each cell, and the best δu as a function of y."""

    convex: Bool[Array, ""]
    to_go: Float[Array, "cells y y"]
    feedback: Float[Array, "cells control y"]
    first: Float[Array, " y"]


class _Progress(NamedTuple):
    left: Int[Array, ""]  # cells
    pivot: Float[Array, ""]  # the least so far
    last: Float[Array, "y y"]
    to_go: Float[Array, "cells y y"]
    feedback: Float[Array, "cells control y"]


def blank(model: Model) -> Sweep:
    """A failed sweep of the right shapes."""
    cells, size, width = model.flow.shape
    shapes = (cells, size, size), (cells, width - size, size), (size,)
    return Sweep(jnp.zeros((), bool), *map(jnp.zeros, shapes))


def backward(
    model: Model,
    diagonal: Float[Array, "cells control"],
    damping: Float[Array, ""] | float,
    least: float = -jnp.inf,
) -> Sweep:
    """Eliminate the controls from the last cell to the first, with `diagonal` added to their
    curvature, and then θ, with `damping`. There is a minimum if every pivot is positive. A pivot
    under `least` ends the sweep at once, and leaves it of no use."""
    size, empty = len(model.final), blank(model)

    def stage(old: _Progress) -> _Progress:
        at = {"index": old.left - 1, "axis": 0, "allow_negative_indices": False}
        flow, cost, added = (
            jax.lax.dynamic_index_in_dim(x, keepdims=False, **at)
            for x in (model.flow, model.stage, diagonal)
        )
        joint, pivots, rows = _eliminated(cost + product(flow.T, product(old.last, flow)), added)
        to_go, feedback = (
            jax.lax.dynamic_update_index_in_dim(every, new, **at)
            for every, new in ((old.to_go, old.last), (old.feedback, _gains(rows, size)))
        )
        pivot = reduce(jnp.minimum, pivots, old.pivot)
        return _Progress(old.left - 1, pivot, (joint + joint.T) / 2, to_go, feedback)

    start = _Progress(len(diagonal), jnp.ones(()), model.final, empty.to_go, empty.feedback)
    end = jax.lax.while_loop(lambda x: (x.left > 0) & ~(x.pivot < least), stage, start)
    convex, first = end.pivot > 0, model.opening[:, -1]
    if unknowns := model.opening.shape[1] - 1:
        opening = jnp.roll(model.opening, 1, axis=1)
        joint = product(opening.T, product(end.last, opening))
        _, last_pivots, last_rows = _eliminated(joint, jnp.full(unknowns, damping))
        convex &= jnp.all(jnp.stack(last_pivots) > 0)
        first += product(opening[:, 1:], _gains(last_rows, 1))[:, 0]
    return Sweep(convex, end.to_go, end.feedback, first)


def _eliminated(joint: Float[Array, "w w"], added: Array) -> tuple[Array, list[Array], list[Array]]:
    """Minimise over the last variables, one for each of `added`. What is left, their pivots, and
    each one's best value as a function of those before it."""
    pivots, rows = [], []
    for extra in added[::-1]:
        pivot, row = joint[-1, -1] + extra, joint[-1, :-1]
        joint = joint[:-1, :-1] - row[:, None] * row[None, :] / pivot
        pivots.append(pivot)
        rows.append(-row / pivot)
    return joint, pivots, rows


def _gains(rows: list[Array], size: int) -> Float[Array, "*cells eliminated size"]:
    """The same values as functions of the `size` variables that were left."""
    gains: list[Array] = []
    for row in reversed(rows):
        earlier = (row[..., size + i, None] * gain for i, gain in enumerate(gains))
        gains.append(sum(earlier, row[..., :size]))
    return jnp.stack(gains, axis=-2)


def forward(
    model: Model, sweep: Sweep
) -> tuple[Float[Array, "cells+1 x"], Float[Array, "cells control"], Float[Array, "cells x"]]:
    """The minimiser's δx and δu, and the multiplier of each cell's flow."""

    def advance(y: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        flow, feedback = cell
        y = product(flow[:, : len(y)], y) + product(flow[:, len(y) :], product(feedback, y))
        return y, y

    ends = jax.lax.scan(advance, sweep.first[:, None], (model.flow, sweep.feedback))[1]
    points = jnp.concatenate([sweep.first[None, :, None], ends])
    controls = product(sweep.feedback, points[:-1])
    return points[:, :-1, 0], controls[:, :, 0], product(sweep.to_go, ends)[:, :-1, 0]
