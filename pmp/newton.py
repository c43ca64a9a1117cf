"""Damped Newton iteration on the shooting conditions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Int

from ocp.arrays import Array
from ocp.system import Scalar
from pmp import staircase
from pmp.conditions import Conditions, Nodes

_SHORTEST_STEP = 1e-3


class Root(NamedTuple):
    nodes: Nodes
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    length: Scalar  # of the last step, as a share of Newton's


def newton(conditions: Conditions, nodes: Nodes, tolerance: Scalar, max_iterations: Array) -> Root:
    """A step is accepted if the next correction, by the same Jacobian, is smaller. That test
    does not depend on how the conditions are scaled, which no one scaling would suit."""

    def iterate(root: Root) -> Root:
        rows, matrix = conditions.linearise(root.nodes)
        factors = staircase.factor(matrix)
        step = -staircase.solve(factors, rows)
        state, costate = jnp.split(root.nodes[:, :-2], 2, axis=1)
        size = jnp.concatenate([
            jnp.maximum(1.0, jnp.abs(state).max(axis=0)),
            jnp.full(costate.shape[1], jnp.abs(costate).max() + 1e-12),
            jnp.ones(2),
        ])

        def norm(change: Nodes) -> Scalar:
            return jnp.sqrt(jnp.mean((change / size[None, :]) ** 2))

        def shorten(search: tuple[Scalar, Array, Nodes]) -> tuple[Scalar, Array, Nodes]:
            length = search[0] / 2
            rest = -staircase.solve(factors, conditions.residual(root.nodes + length * step))
            return length, norm(rest) <= (1 - length / 4) * norm(step) + tolerance, rest

        length, accepted, rest = jax.lax.while_loop(
            lambda search: ~search[1] & (search[0] > _SHORTEST_STEP),
            shorten,
            (2 * jnp.minimum(1.0, 4 * root.length), jnp.zeros((), bool), step),
        )
        # Where the contraction is strong, the second correction comes free.
        contraction = norm(rest) / (norm(step) + 1e-300)
        close = (length == 1) & (contraction < 0.2)
        moved = root.nodes + length * step + jnp.where(close, rest, 0.0)
        converged = (length == 1) & (norm(rest) * jnp.minimum(2 * contraction, 1.0) <= tolerance)
        return Root(
            jnp.where(accepted, moved, root.nodes),
            converged,
            root.iterations + 1,
            jnp.where(accepted, length, 0.0),
        )

    return jax.lax.while_loop(
        lambda root: ~root.converged & (root.length > 0) & (root.iterations < max_iterations),
        iterate,
        Root(nodes, jnp.zeros((), bool), jnp.zeros((), int), jnp.ones(())),
    )
