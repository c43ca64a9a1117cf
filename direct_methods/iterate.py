"""What the interior-point iteration carries, and the function that each step descends.

The box is kept by a logarithmic barrier, weighted by each cell's share of the time, so that its
strength does not depend on the mesh. The target is an equality with a multiplier. Its row of the
Newton system is regularised, as in the method of multipliers: the step stays defined where the
linearised target is out of reach, and the iteration ends only when the equality itself holds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from direct_methods.transcription import Point, Transcription
from ocp.core.statement import Scalar, Sizes, State
from ocp.runtime.arrays import Array

COLD_BARRIER = 1.0  # Barriers are relative to the guess's `stakes`.
# The inverse of the target's regularisation, at a barrier of 1 and at most. The Riccati sweep
# loses as many digits as it has.
_FIRST_STIFFNESS, _MAX_STIFFNESS = 100.0, 1e8
_STIFFENING = 1.25  # the power of the barrier by which it grows
_LEAST_PULL = 0.01  # However little is at stake, the target pulls as if this much were.
# The largest stiffness falls once the path is this many times the state's scale, down to a limit.
_STRAYED, _MAX_STRAY = 3.0, 100.0


class Iterate(NamedTuple):
    point: Point
    sizes: Sizes  # the units of `point` and of every cost here
    measure: Bool[Array, ""]  # whether to measure the sizes again before the next step
    below: Float[Array, "cells control"]  # the bounds' multipliers, per share of the time
    above: Float[Array, "cells control"]
    barrier: Scalar  # relative to the guess's `stakes`
    anchor: State  # the target's multiplier when the barrier last fell
    last_damping: Scalar  # the last nonzero curvature added to make the model convex
    least_damping: Scalar  # raised after a very short step
    residual: Scalar
    iterations: Int[Array, ""]
    failures: Int[Array, ""]
    converged: Bool[Array, ""]


class Subproblem(NamedTuple):
    """The cost, plus `mu` times the barrier, plus a spring that pulls the end to the target."""

    mesh: Transcription
    stakes: Scalar
    mu: Scalar
    anchor: State
    stiffness: Scalar

    @classmethod
    def at(cls, mesh: Transcription, stakes: Scalar, it: Iterate) -> "Subproblem":
        stiffness = jnp.minimum(_FIRST_STIFFNESS / it.barrier**_STIFFENING, max_stiffness(it.point))
        stiffness *= jnp.maximum(stakes / mesh.journey**2, _LEAST_PULL)
        return cls(mesh, stakes, it.barrier * stakes, it.anchor, stiffness)

    def pull(self, final: State) -> Scalar:
        gap = self.mesh.gap(final)
        return jnp.sum(gap * (self.anchor + self.stiffness * gap / 2))

    def walls(self, levels: Float[Array, "cells control"]) -> Scalar:
        return -self.mu * jnp.sum(self.mesh.shares[:, None] * jnp.log(levels * (1 - levels)))


def max_stiffness(point: Point) -> Scalar:
    """A path far from the state's scale magnifies the sweep's rounding by the square."""
    return _MAX_STIFFNESS / jnp.clip(jnp.abs(point.states).max() / _STRAYED, 1.0, _MAX_STRAY) ** 2
