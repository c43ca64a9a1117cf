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
    """Add curvature until the model is convex."""
    # A control with no box may have outgrown its range.
    metric = jnp.maximum(1.0, jnp.abs(it.point.levels).max(axis=0, keepdims=True)) ** -2
    shares = sub.mesh.shares[:, None]
    # Damping the controls alone lets a path with defects swing far out of an inexact step's reach.
    states = np.diag(np.arange(model.stage.shape[1]) < len(sub.mesh.scale))[None]
    first = jnp.where(it.last_damping > 0, it.last_damping / _DAMPING_FALL, sub.mu)

    def stiffen(old: _Attempt) -> _Attempt:
        raised = jnp.where(old.damping > 0, _DAMPING_RISE * old.damping, first)
        damping = jnp.where(old.tries == 0, it.least_damping, raised)
        diagonal = shares * (walls + damping * metric)
        damped = model
        if not has_exact_step(sub.mesh.problem):
            damped = model._replace(stage=model.stage + damping * shares[:, None] * states)
        sweep = riccati.backward(damped, diagonal, damping)
        return _Attempt(sweep, damping, old.tries + 1)

    return jax.lax.while_loop(
        lambda attempt: ~attempt.sweep.convex & (attempt.tries < _MAX_TRIES),
        stiffen,
        _Attempt(riccati.blank(model), jnp.zeros(()), jnp.zeros((), int)),
    )[:2]
