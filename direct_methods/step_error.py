"""The error of an inexact step, measured against many shorter steps."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from direct_methods.transcription import Point, Transcription
from ocp.core.method import MAX_MISS
from ocp.core.statement import Scalar, State
from ocp.runtime.arrays import Array

_SUBSTEPS = 16_384  # in all, and at least two a cell


def cell_errors(mesh: Transcription, point: Point) -> Float[Array, "cells state+1"]:
    """What each cell adds to the error of the state and of the cost, relative to their sizes."""
    cells = point.states[:-1].T, point.levels.T, mesh.course(point).lengths
    coarse, fine = (
        jnp.vstack(jax.vmap(step, in_axes=-1, out_axes=-1)(*cells))
        for step in (mesh.cell, lambda *cell: _finely(mesh, *cell))
    )
    return jnp.abs(fine - coarse).T / _sizes(point)[None]


def step_error(mesh: Transcription, point: Point) -> Scalar:
    """The most by which the states and the cost are off.

    That is the sum of the cells' errors, unless the dynamics forget them, as stiff ones do.
    """
    if mesh.problem.system.exact_step:
        return jnp.zeros(())
    summed = cell_errors(mesh, point).sum(axis=0).max()

    def followed() -> Scalar:
        def onward(state: State, cell: tuple[Array, Scalar]) -> tuple[State, tuple[State, Scalar]]:
            end, cost = _finely(mesh, state, *cell)
            return end, (end, cost)

        cells = point.levels, mesh.course(point).lengths
        end, (states, costs) = jax.lax.scan(onward, point.states[0], cells)
        cost = costs.sum() + mesh.terminal_cost(end) - mesh.evaluate(point)[0]
        errors = jnp.append(jnp.abs(states - point.states[1:]).max(axis=0), jnp.abs(cost))
        return jnp.fmin(summed, (errors / _sizes(point)).max())

    return jax.lax.cond(summed > MAX_MISS, followed, lambda: summed)


def _finely(
    mesh: Transcription, state: State, level: Float[Array, " control"], length: Scalar
) -> tuple[State, Scalar]:
    parts = max(2, _SUBSTEPS // len(mesh.shares))

    def onward(_: int, carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
        end, cost = mesh.cell(carry[0], level, length / parts)
        return end, carry[1] + cost

    return jax.lax.fori_loop(0, parts, onward, (state, jnp.zeros(())))


def _sizes(point: Point) -> Float[Array, " state+1"]:
    return jnp.append(jnp.maximum(1.0, jnp.abs(point.states).max(axis=0)), 1.0)
