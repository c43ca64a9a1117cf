"""What a mesh gets wrong, cell by cell: its steps, its constraints between the nodes, and the
shape of its control."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from direct_methods.transcription import Levels, Point, Transcription
from ocp.core.method import MAX_MISS
from ocp.core.problem import has_exact_step
from ocp.core.solution import Numbers
from ocp.core.statement import Scalar, State
from ocp.runtime.arrays import Array
from ocp.runtime.columns import by_column

_SUBSTEPS = 16_384  # in all, and at least four a cell


def _cell_errors(
    mesh: Transcription, point: Point
) -> tuple[Float[Array, "cells state+1"], Float[Array, " cells"]]:
    """What each cell adds to the error of the state and of the cost, against many shorter steps;
    and the most by which it breaks a limit on the way."""
    cells = mesh.cells(point)
    coarse = by_column(mesh.cell, *cells)[:2]
    *fine, broken = jax.vmap(lambda *cell: _finely(mesh, *cell), in_axes=-1, out_axes=-1)(
        *cells[:3]
    )
    return jnp.abs(jnp.vstack(fine) - jnp.vstack(coarse)).T / _sizes(point)[None], broken


def errors(mesh: Transcription, point: Point, numbers: Numbers) -> dict[str, Array]:
    """`step_error` is the most by which the states and the cost are off. That is the sum of the
    cells' errors, unless the dynamics forget them, as stiff ones do. `shape_loss` is in the cost's
    own units. `_by_cell` has the three kinds of error for each cell, for choosing the next mesh."""
    losses = _shape_losses(mesh, point, numbers.costates)
    found = {"step_error": jnp.zeros(()), "shape_loss": losses.sum()}
    if mesh.side.is_constrained:
        first, last = (point.states[i] * mesh.scale for i in (0, -1))
        found["violation"] = mesh.side.end_violation(first, last, mesh.sizes)
    if has_exact_step(mesh.problem):
        return found
    each, broken = _cell_errors(mesh, point)
    summed = each.sum(axis=0).max()
    if mesh.side.limit_count:
        found["violation"] = jnp.maximum(found["violation"], broken.max())

    def followed() -> Scalar:
        def onward(state: State, cell: tuple[Levels, Scalar]) -> tuple[State, tuple[State, Scalar]]:
            end, cost, _ = _finely(mesh, state, *cell)
            return end, (end, cost)

        cells = point.levels, mesh.lengths(point)
        end, (states, costs) = jax.lax.scan(onward, point.states[0], cells)
        cost = costs.sum() + mesh.terminal_cost(end) - numbers.cost / mesh.sizes.cost
        errors = jnp.append(jnp.abs(states - point.states[1:]).max(axis=0), jnp.abs(cost))
        return jnp.fmin(summed, (errors / _sizes(point)).max())

    return found | {
        "step_error": jax.lax.cond(summed > MAX_MISS, followed, lambda: summed),
        "_by_cell": jnp.stack([each.max(axis=1), broken, losses]),
    }


def _shape_losses(
    mesh: Transcription, point: Point, costates: Float[Array, "cells+1 state"]
) -> Float[Array, " cells"]:
    """About how much each cell's cost exceeds that of a control free to vary within it.

    That is the change of ∂H/∂u across the cell, times the control's own, over 12.
    """

    def slopes(state: State, levels: Levels, costate: State) -> Levels:
        point = state * mesh.scale, costate
        return jax.jacfwd(lambda x: mesh.problem.hamiltonian(*point, mesh.control(x)))(levels)

    sides = (jnp.stack([x[:-1], x[1:]]) for x in (point.states, costates))
    first, last = jax.vmap(jax.vmap(slopes), (0, None, 0))(next(sides), point.levels, next(sides))
    changes = jnp.pad(jnp.abs(jnp.diff(point.levels, axis=0)), ((1, 1), (0, 0)))
    products = jnp.abs(last - first) * jnp.maximum(changes[1:], changes[:-1])
    return mesh.lengths(point) * products.sum(axis=1) / 12


def _finely(
    mesh: Transcription, state: State, levels: Levels, length: Scalar
) -> tuple[State, Scalar, Scalar]:
    parts = max(4, _SUBSTEPS // len(mesh.shares))

    def onward(part: Array, carry: tuple[State, Scalar, Scalar]) -> tuple[State, Scalar, Scalar]:
        end, cost = mesh.step(carry[0], levels, length, part.astype(float), parts)
        broken = mesh.limits(end, levels, (part + 1) / parts).max(initial=0.0)
        return end, carry[1] + cost, jnp.maximum(carry[2], broken)

    return jax.lax.fori_loop(0, parts, onward, (state, jnp.zeros(()), jnp.zeros(())))


def _sizes(point: Point) -> Float[Array, " state+1"]:
    return jnp.append(jnp.maximum(1.0, jnp.abs(point.states).max(axis=0)), 1.0)
