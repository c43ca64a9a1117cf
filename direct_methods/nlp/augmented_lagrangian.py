"""The side conditions as springs, as in the method of multipliers.

A row pulls with its anchor plus a stiffness times its gap. So a step is defined even where the
linearised conditions cannot all be met, or are dependent. The anchors follow the prices, and the
iteration ends only when the gaps are closed. An inequality's gap is its value plus a slack, which
stands behind a barrier and is always given its best value.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ocp.core.statement import Scalar
from ocp.runtime.arrays import Array

Each = Float[Array, "*rows"]


class Springs(NamedTuple):
    anchor: Each
    stiffness: Scalar
    mu: Each  # the barrier on each slack
    equal: Bool[Array, "*rows"]  # a NumPy array, true for the rows with no slack

    def force(self, values: Each) -> Each:
        """The derivative of `energy`, and so the price at which a row is at rest."""
        pull = self.anchor + self.stiffness * values
        if self.equal.all():
            return pull
        both = jnp.abs(pull) + jnp.sqrt(pull**2 + 4 * self.stiffness * self.mu)
        return jnp.where(
            self.equal, pull, jnp.where(pull > 0, both / 2, 2 * self.stiffness * self.mu / both)
        )

    def gaps(self, values: Each) -> Each:
        if self.equal.all():
            return values
        return jnp.where(self.equal, values, (self.force(values) - self.anchor) / self.stiffness)

    def energy(self, values: Each) -> Scalar:
        gaps = self.gaps(values)
        total = jnp.sum(gaps * (self.anchor + self.stiffness * gaps / 2))
        if self.equal.all():
            return total
        return total + jnp.sum(self.mu * jnp.log(jnp.where(self.equal, 1.0, self.force(values))))

    def rigidity(self, force: Each, prices: Each) -> Each:
        """The derivative of the force. The price stands in for one factor of the force,
        which makes the step primal-dual: it lands on the new centre when the barrier falls."""
        if self.equal.all():
            return jnp.full_like(force, self.stiffness)
        give = self.mu / force / jnp.where(prices > 0, prices, force)
        return 1 / (1 / self.stiffness + jnp.where(self.equal, 0.0, give))
