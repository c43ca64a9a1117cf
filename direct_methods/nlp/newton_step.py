"""The direction of one interior-point step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from direct_methods import riccati
from direct_methods.expansion import change_of, expand, model_of
from direct_methods.iterate import Iterate, Subproblem, clearances
from direct_methods.springs import Springs
from direct_methods.transcription import Point, Rows, Values
from ocp.core.problem import has_exact_step
from ocp.core.statement import Scalar
from ocp.runtime.arrays import Array

# Damping starts this far below the last that was needed, and rises by a factor until it suffices.
_DAMPING_FALL, _DAMPING_RISE, _MAX_TRIES = 3.0, 8.0, 24
_LEAST_ROOM = 1e-6


class Step(NamedTuple):
    change: Point
    damping: Scalar
    slope: Scalar  # of the Lagrangian with the new multipliers, along the step
    values: Values  # where the step starts


def newton_step(sub: Subproblem, it: Iterate) -> Step:
    """The minimiser of the subproblem's quadratic model."""
    mesh, point = sub.mesh, it.point
    about = expand(mesh, point)
    slack = clearances(mesh, point.levels)
    below, above = sub.mu * mesh.shares[None, :, None] * mesh.walls / slack
    slopes = about.slopes._replace(levels=about.slopes.levels - below + above)
    rows, prices = Rows(slopes.prices, slopes.end_prices), Rows(point.prices, point.end_prices)
    wanted = sub.forces(rows)
    force = jax.tree.map(jnp.subtract, wanted, prices)
    rigidity = Rows(*map(Springs.rigidity, sub.springs, wanted, prices))
    model = model_of(mesh, about, slopes, force, rigidity)
    sweep, damping = _convex_sweep(sub, it, model, jnp.sum(it.bounds / slack, axis=0))
    change, moved = change_of(mesh, about, model, sweep, force, rigidity)
    slope = sum(
        jnp.sum(a * b) for a, b in zip((*slopes[:3], *force), (*change[:3], *moved), strict=True)
    )
    slope -= jnp.sum(change.multipliers * slopes.multipliers)
    return Step(change, damping, slope, Values(about.cost, slopes.multipliers, rows))


class _Attempt(NamedTuple):
    sweep: riccati.Sweep
    damping: Scalar
    tries: Int[Array, ""]


def _convex_sweep(
    sub: Subproblem, it: Iterate, model: riccati.Model, walls: Float[Array, "cells levels"]
) -> tuple[riccati.Sweep, Scalar]:
    """Add curvature until the model is convex.

    An exact step holds however far the states move, so then only the controls are damped. Otherwise
    the states are too, and a control the more the nearer it is to a bound. Else the damped step
    would drive the controls through their bounds to spare the states, be cut short, and call for
    more damping still.
    """
    mesh, levels = sub.mesh, it.point.levels
    shares, exact = mesh.shares[:, None], has_exact_step(mesh.problem)
    # A control with no box may have outgrown its range.
    room = jnp.maximum(1.0, jnp.abs(levels).max(axis=0, keepdims=True))
    if not exact:
        room *= jnp.clip(4 * jnp.prod(clearances(mesh, levels), axis=0), _LEAST_ROOM, 1.0)
    states = np.diag(np.arange(model.stage.shape[1]) < len(mesh.scale))[None]
    first = jnp.where(it.last_damping > 0, it.last_damping / _DAMPING_FALL, sub.mu)

    def stiffen(old: _Attempt) -> _Attempt:
        raised = jnp.where(old.damping > 0, _DAMPING_RISE * old.damping, first)
        damping = jnp.where(old.tries == 0, it.least_damping, raised)
        stage = model.stage if exact else model.stage + damping * shares[:, None] * states
        diagonal = shares * (walls + damping / room**2)
        sweep = riccati.backward(model._replace(stage=stage), diagonal, damping, least=0.0)
        return _Attempt(sweep, damping, old.tries + 1)

    return jax.lax.while_loop(
        lambda attempt: ~attempt.sweep.convex & (attempt.tries < _MAX_TRIES),
        stiffen,
        _Attempt(riccati.blank(model), jnp.zeros(()), jnp.zeros((), int)),
    )[:2]
