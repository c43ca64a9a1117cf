"""What the interior-point iteration carries, and the function that each step descends.

The box is kept by a logarithmic barrier, weighted by each cell's share of the time, so that its
strength does not depend on the mesh. The target and every other side condition are `Springs`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from direct_methods.springs import Springs
from direct_methods.transcription import Point, Rows, Transcription
from ocp.core.statement import Scalar, Sizes
from ocp.runtime.arrays import Array

COLD_BARRIER = 1.0  # Barriers are relative to the guess's `stakes`.
# The springs' stiffness at a barrier of 1, and at most: for the ends, and for the cells. The
# Riccati sweep loses as many digits as the ends' has. A cell's row is tied to its neighbours, and
# needs more.
_FIRST_STIFFNESS, _MAX_STIFFNESS, MAX_CELL_STIFFNESS = 100.0, 1e8, 1e12
_STIFFENING = 1.25  # the power of the barrier by which it grows
_LEAST_PULL = 0.01  # However little is at stake, the target pulls as if this much were.
# The largest stiffness falls once the path is this many times the state's scale, down to a limit.
_STRAYED, _MAX_STRAY = 3.0, 100.0
_END_SHARE = 0.01  # of the barrier, on an inequality at the ends


class Iterate(NamedTuple):
    point: Point
    sizes: Sizes  # the units of `point` and of every cost here
    measure: Bool[Array, ""]  # whether to measure the sizes again before the next step
    bounds: Float[Array, "2 cells levels"]  # the two bounds' multipliers, per share of the time
    barrier: Scalar
    anchors: Rows  # the prices when the barrier last fell
    last_damping: Scalar  # the last nonzero curvature added to make the model convex
    least_damping: Scalar  # raised after a very short step
    residual: Scalar
    iterations: Int[Array, ""]
    failures: Int[Array, ""]
    converged: Bool[Array, ""]


class Subproblem(NamedTuple):
    """The cost, plus `mu` times the barrier, plus the springs' energy."""

    mesh: Transcription
    stakes: Scalar
    mu: Scalar
    springs: tuple[Springs, Springs]

    @classmethod
    def at(cls, mesh: Transcription, stakes: Scalar, it: Iterate) -> "Subproblem":
        stiffness, mu = _FIRST_STIFFNESS / it.barrier**_STIFFENING, it.barrier * stakes
        pull = jnp.maximum(stakes / mesh.journey**2, _LEAST_PULL)
        in_cells = jnp.minimum(stiffness / len(mesh.shares), MAX_CELL_STIFFNESS) * stakes
        at_ends = jnp.minimum(stiffness, max_stiffness(it.point)) * pull
        return cls(mesh, stakes, mu, springs_of(mesh, it.anchors, mu, in_cells, at_ends))

    def forces(self, rows: Rows) -> Rows:
        return Rows(*map(Springs.force, self.springs, rows))

    def energy(self, levels: Float[Array, "cells levels"], rows: Rows) -> Scalar:
        walls = jnp.log(jnp.prod(clearances(self.mesh, levels), axis=0))
        return sum(map(Springs.energy, self.springs, rows)) - self.mu * jnp.sum(
            self.mesh.shares[:, None] * walls
        )


def springs_of(
    mesh: Transcription, anchors: Rows, mu: Scalar, in_cells: Scalar, at_ends: Scalar
) -> tuple[Springs, Springs]:
    none = np.zeros((1, anchors.cells.shape[1]), bool)
    return (
        Springs(anchors.cells, in_cells, mu * mesh.shares[:, None], none),
        Springs(anchors.ends, at_ends, mu * _END_SHARE * ~mesh.equalities, mesh.equalities),
    )


def clearances(
    mesh: Transcription, levels: Float[Array, "cells levels"]
) -> Float[Array, "2 cells levels"]:
    """Each level's distance from its two bounds, or 1 where it has none."""
    return jnp.where(mesh.walls, jnp.stack([levels, 1 - levels]), 1.0)


def max_stiffness(point: Point) -> Scalar:
    """A path far from the state's scale magnifies the sweep's rounding by the square."""
    return _MAX_STIFFNESS / jnp.clip(jnp.abs(point.states).max() / _STRAYED, 1.0, _MAX_STRAY) ** 2
