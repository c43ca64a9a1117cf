"""The paper's three- and four-stage protocols for a compression, admissible or not.

A bang at k_max leads to an Euler–Lagrange arc, which ends at s*. A bang at k_min follows until
s₂, and one at k_max until the end. With three stages s* = s₂. With four, s* is given. The arc
is found by Chebyshev collocation, since errors grow exponentially along it in both directions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import optimize
from scipy.interpolate import BarycentricInterpolator

import ocp
from ocp.runtime.arrays import Array

_NODES = (1 - np.cos(np.linspace(0, np.pi, 41))) / 2
_WEIGHTS = (-1.0) ** np.arange(len(_NODES)) * np.r_[0.5, np.ones(len(_NODES) - 2), 0.5]
_DERIVATIVE = BarycentricInterpolator(_NODES, np.eye(len(_NODES)), wi=_WEIGHTS).derivative(_NODES)
# Pieces of the protocol along the arc.
_PIECES = 32
# The most that an independent replay may miss the target by. The solvers are held to the same.
_MISS = 1e-6


class Staged(NamedTuple):
    """`switches` is (s₁, s*, s₂), and `arc` holds (u1, u2, u3, k) at the collocation points."""

    protocol: ocp.Protocol
    switches: Float[Array, " 3"]
    arc: Float[Array, "nodes 4"]
    assessment: ocp.Assessment


def stiffness_rate(state: Float[Array, " 3"], k: Float[Array, ""]) -> Float[Array, ""]:
    """The paper's dk/ds on an Euler–Lagrange arc."""
    u1, u2, u3 = state
    ratio = u2 / u1
    return 3 * k + (6 + 3 * u2 - 9 * u3 - 8 * ratio * u3) / u1 + 10 * ratio**2 + 8 * ratio**3


def three_stages(optimum: ocp.Solution) -> Staged:
    """`+S+` for the problem of `optimum`, which serves as the first guess. S ignores the bounds."""
    problem, (first, *_, last) = optimum.problem, optimum.switching_times
    assert isinstance(problem, ocp.Transition)
    path = ocp.integrate(problem, optimum.protocol, first + (last - first) * _NODES)
    arc = np.column_stack([path.states, path.controls])
    return _solve(problem, np.array([first, last, last]), arc, np.nan)


def four_stages(problem: ocp.Transition, star: float, nearby: Staged) -> Staged:
    """`+S-+` with S ending at `star`, from a protocol whose own s* is close to it."""
    return _solve(problem, nearby.switches, nearby.arc, star)


def _solve(
    problem: ocp.Transition,
    switches: Float[Array, " 3"],
    arc: Float[Array, "nodes 4"],
    star: float,
) -> Staged:
    found = optimize.root(
        _residual, np.append(switches, arc), (problem, float(star)), jac=_jacobian, tol=1e-12
    ).x
    switches, arc = found[:3], found[3:].reshape(arc.shape)
    first, end, last = switches
    if np.isnan(star):
        switches[2] = last = end
    if not 0 < first < end <= last < problem.duration:
        raise ocp.SolveError(f"The stages are out of order: they switch at {switches}.")

    k = BarycentricInterpolator(first + (end - first) * _NODES, arc[:, 3], wi=_WEIGHTS)
    middle = ocp.Protocol.from_function(k, np.linspace(first, end, _PIECES + 1))
    upper, lower = (np.full_like(middle.values[:1], k) for k in (problem.k_max, problem.k_min))
    protocol = ocp.Protocol(
        np.concatenate([[0], middle.edges, [last, problem.duration]]),
        np.concatenate([upper, middle.values, lower, upper]),
    ).trimmed()
    assessment = ocp.assess(problem, protocol)
    if not assessment.miss <= _MISS:
        raise ocp.SolveError(f"The staged protocol misses the target by {assessment.miss:.1e}.")
    return Staged(protocol, switches, arc, assessment)


@jax.jit
def _residual(
    unknowns: Float[Array, " unknowns"], problem: ocp.Transition, star: Float[Array, ""]
) -> Float[Array, " unknowns"]:
    trap = ocp.Trap()
    (first, end, last), arc = unknowns[:3], unknowns[3:].reshape(-1, 4)

    def slope(point: Array) -> Array:
        state, k = point[:3], point[3]
        return jnp.append(trap.dynamics(state, k), stiffness_rate(state, k))

    entry, _ = trap.step(problem.initial, problem.k_max, first)
    released, _ = trap.step(arc[-1, :3], problem.k_min, last - end)
    final, _ = trap.step(released, problem.k_max, problem.duration - last)
    defects = _DERIVATIVE @ arc - (end - first) * jax.vmap(slope)(arc)
    pin = end - jnp.where(jnp.isnan(star), last, star)
    return jnp.hstack([pin, arc[0, :3] - entry, final - problem.target, defects[1:].ravel()])


_jacobian = jax.jit(jax.jacfwd(_residual))
