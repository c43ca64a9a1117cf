"""The Lagrangian to second order about a point, and the Newton systems that it gives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from direct_methods.colouring import Colouring
from direct_methods.riccati import Model, Sweep, forward
from direct_methods.transcription import Point, Rows, Transcription
from ocp.core.statement import Scalar, State
from ocp.runtime.arrays import Array, product
from ocp.runtime.columns import column_slopes


class Expansion(NamedTuple):
    """`slopes` is the Lagrangian's gradient, so it holds the defects and the rows too.

    A cell's variables are its state, the log of a free duration, and its levels. Its matrices have
    the cells on their last axis. The ends' variables are the final state and the free starts.
    """

    cost: Scalar
    slopes: Point
    flows: Float[Array, "state variables cells"]
    rows: Float[Array, "rows variables cells"]
    hessians: Float[Array, "variables variables cells"]
    end_rows: Float[Array, "ends end_variables"]
    end_hessian: Float[Array, "end_variables end_variables"]


def expand(mesh: Transcription, point: Point) -> Expansion:
    n, free, starts = len(mesh.scale), int(mesh.free), _starts(mesh)

    states, levels, lengths, is_first = mesh.cells(point)
    variables = jnp.concatenate([states, jnp.zeros((free, len(lengths))), levels])

    def lagrangian(variables: Array) -> tuple[Scalar, tuple[Array, Array]]:
        states, stretch, levels = jnp.split(variables, [n, n + free])
        longer = lengths * (1 + stretch[0] + stretch[0] ** 2 / 2) if free else lengths
        return mesh.lagrangian(point, states, levels, longer, is_first)

    def slope(variables: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        gradients, (outputs, costs) = jax.grad(lagrangian, has_aux=True)(variables)
        return (outputs, gradients), (outputs, costs, gradients)

    colouring = Colouring.of(_reads(mesh), len(variables))
    packed, (outputs, costs, gradients) = column_slopes(slope, variables, colouring.directions)
    jacobians, hessians = jax.vmap(colouring.unpacked, in_axes=-1, out_axes=-1)(
        *(x.swapaxes(0, 1) for x in packed)
    )

    def both_ends(change: Array) -> tuple[State, State]:
        return point.states[0] + jnp.sum(starts * change[None, n:], axis=1), point.states[
            -1
        ] + change[:n]

    def ending(change: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        slope = jax.grad(lambda change: mesh.ending(*both_ends(change), point.end_prices))(change)
        return ((mesh.end_rows(*both_ends(change)), slope),) * 2

    still = jnp.zeros(n + starts.shape[1])
    end_matrices, (end_values, end_slope) = jax.jacfwd(ending, has_aux=True)(still)
    by_states = jnp.concatenate([gradients[:n].T, end_slope[None, :n]])
    by_start = jnp.sum(starts * end_slope[None, n:], axis=1)
    slopes = Point(
        states=by_states + jnp.concatenate([by_start[None], -point.multipliers]),
        levels=gradients[n + free :].T,
        log_duration=gradients[n : n + free].sum(),
        multipliers=outputs[:n].T - point.states[1:],
        prices=outputs[n:].T,
        end_prices=end_values,
    )
    cost = costs.sum() + mesh.terminal_cost(point.states[-1])
    return Expansion(cost, slopes, jacobians[:n], jacobians[n:], hessians, *end_matrices)


def model_of(
    mesh: Transcription, about: Expansion, slopes: Point, force: Rows, rigidity: Rows
) -> Model:
    """Arrange a Newton system for the Riccati sweep. Each row's price changes by `force`, plus
    `rigidity` times the row's change. A free duration and the free starts ride along as states."""
    n, free, cells = len(mesh.scale), int(mesh.free), len(mesh.shares)
    starts = _starts(mesh)
    x, extra = n + free, starts.shape[1]
    gradient = jnp.concatenate([slopes.states[:-1], jnp.zeros((cells, free)), slopes.levels], 1).T
    hessians = about.hessians
    if len(about.rows):
        gradient += jnp.sum(about.rows * force.cells.T[:, None], axis=0)
        stiff = about.rows * rigidity.cells.T[:, None]
        hessians += sum(a[:, None] * b[None] for a, b in zip(stiff, about.rows, strict=True))

    def widen(matrix: Array, column: Array) -> Array:
        blank = jnp.zeros((len(matrix), extra, cells))
        return jnp.concatenate([matrix[:, :x], blank, column[:, None], matrix[:, x:]], axis=1)

    flow, stage = widen(about.flows, slopes.multipliers.T), widen(hessians, gradient)
    constant = jnp.eye(flow.shape[1])[n : x + extra + 1, :, None]
    flow = jnp.concatenate([flow, jnp.broadcast_to(constant, (len(constant), *flow.shape[1:]))])
    row = widen(gradient[None], jnp.zeros((1, cells)))
    stage = jnp.concatenate([stage[:x], jnp.zeros((extra, *stage.shape[1:])), row, stage[x:]])

    size, rows = x + extra + 1, about.end_rows
    into = np.delete(np.eye(size), [*range(n, x), size - 1], axis=1)  # from the ends' variables
    slope = jnp.sum(into * jnp.sum(rows * force.ends[:, None], axis=0)[None], axis=1)
    slope += jnp.concatenate(
        [slopes.states[-1], jnp.full(free, slopes.log_duration), jnp.zeros(extra + 1)]
    )
    curvature = about.end_hessian + product(rows.T * rigidity.ends[None], rows)
    one = np.eye(size)[-1]
    final = (
        product(product(into, curvature), into.T) + jnp.outer(slope, one) + jnp.outer(one, slope)
    )
    opening = np.eye(size)[:, n:]
    opening[:n, free : free + extra] = starts
    return Model(jnp.moveaxis(flow, -1, 0), jnp.moveaxis(stage, -1, 0), final, jnp.asarray(opening))


def change_of(
    mesh: Transcription, about: Expansion, model: Model, sweep: Sweep, force: Rows, rigidity: Rows
) -> tuple[Point, Rows]:
    """The step that minimises the model, and the change of each row along it."""
    states, levels, multipliers = forward(model, sweep)
    n, x = len(mesh.scale), len(mesh.scale) + mesh.free
    in_cells = jnp.concatenate([states[:-1, :x], levels], axis=1).T
    at_ends = jnp.concatenate([states[-1, :n], states[0, x:]])
    moved = Rows(
        jnp.sum(about.rows * in_cells[None], axis=1).T,
        jnp.sum(about.end_rows * at_ends[None], axis=1),
    )
    prices = jax.tree.map(lambda f, k, d: f + k * d, force, rigidity, moved)
    log_duration = states[0, n] if mesh.free else jnp.zeros(())
    return Point(states[:, :n], levels, log_duration, multipliers[:, :n], *prices), moved


def _reads(mesh: Transcription) -> Bool[Array, "outputs state"] | None:
    """Which states a cell's end and its rows depend on, if the system says."""
    side, reads = mesh.side, mesh.problem.system.coupling()
    if reads is None or side.path is not None:
        return None
    return np.vstack([reads, *[reads[list(side.floors + side.ceilings)]] * (1 + mesh.nodes)])


def _starts(mesh: Transcription) -> Float[Array, "state starts"]:
    return np.eye(len(mesh.scale))[:, mesh.is_free_start]
