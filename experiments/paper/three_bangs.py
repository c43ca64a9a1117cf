"""The paper's candidate for the minimal time: three bangs, whether or not they are optimal."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

import ocp
from ocp.runtime.arrays import Array

# First lengths of each bang, as shares of the longest duration sought. A bang can be very short.
_SHARES = (0.005, 0.02, 0.06, 0.12, 0.2, 0.35, 0.55, 0.8)
_ITERATIONS = 40
# The most that one Newton step may change the logarithm of a length.
_STRIDE = 0.5
# The scaled miss of a root. Newton's method ends near rounding, so this sorts roots from the rest.
_ROOT = 1e-10
# Roots whose durations differ by less than this share are the same root.
_SAME = 1e-7


def three_bangs(problem: ocp.Transition, longest: float) -> list[ocp.Protocol]:
    """The protocols `+-+` for a compression, or `-+-` for an expansion, that reach the target
    within `longest`, shortest first. They are those that a grid of Newton starts finds."""
    outer, inner = problem.k_max, problem.k_min
    if problem.k_f < problem.k_i:
        outer, inner = inner, outer
    levels = np.array([outer, inner, outer])
    starts = longest * np.array(list(itertools.product(_SHARES, repeat=3)))
    lengths, misses = map(np.asarray, _newton(problem, levels, starts, np.asarray(longest)))
    roots = lengths[(misses < _ROOT) & (lengths.sum(axis=1) <= longest)]
    roots = roots[roots.sum(axis=1).argsort()]
    roots = roots[np.diff(roots.sum(axis=1), prepend=0) > _SAME * longest]
    return [ocp.Protocol.steps(np.append(0, root.cumsum()), levels) for root in roots]


@jax.jit
def _newton(
    problem: ocp.Transition,
    levels: Float[Array, " 3"],
    starts: Float[Array, "starts 3"],
    longest: Float[Array, ""],
) -> tuple[Float[Array, "starts 3"], Float[Array, " starts"]]:
    """The lengths that each start ends on, and their miss. Logarithms keep them positive."""
    trap = ocp.Trap()

    def miss(logarithms: Array) -> Array:
        end, _ = jax.lax.scan(
            lambda state, bang: trap.step(state, *bang),
            problem.initial,
            (levels, jnp.exp(logarithms)),
        )
        return (end - problem.target) / trap.equilibrium_scale(problem.k_f)

    def improve(logarithms: Array, _: None) -> tuple[Array, Array]:
        residual = miss(logarithms)
        step = jnp.linalg.solve(jax.jacfwd(miss)(logarithms), residual)
        step /= jnp.maximum(1, jnp.abs(step).max() / _STRIDE)
        return jnp.minimum(logarithms - step, jnp.log(longest)), jnp.abs(residual).max()

    def from_start(lengths: Array) -> tuple[Array, Array]:
        logarithms, misses = jax.lax.scan(improve, jnp.log(lengths), length=_ITERATIONS)
        return jnp.exp(logarithms), misses[-1]

    return jax.vmap(from_start)(starts)
