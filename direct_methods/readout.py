"""From a point on a mesh to a solution's numbers, and back."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from direct_methods.transcription import Levels, Point, Rows, Transcription
from ocp.core.accuracy import guessed_sizes
from ocp.core.arcs import ON_BOUND, label, read_arcs
from ocp.core.protocol import Protocol
from ocp.core.solution import Numbers, Solution
from ocp.core.system import Guess
from ocp.runtime.arrays import Array


def read_out(mesh: Transcription, point: Point) -> tuple[Numbers, Int[Array, " cells"]]:
    """The numbers, and the arc of each cell. With several controls, the arcs are the first's."""
    problem, scale, unit = mesh.problem, mesh.scale[None, :], mesh.sizes.cost
    duration = mesh.duration(point.log_duration)

    def controls(levels: Levels) -> Array:
        """Rounding must not take one past its bound, and clipping must not halve a derivative."""
        values = jnp.stack([mesh.control(levels, at) for at in np.linspace(0, 1, mesh.nodes)])
        below, above = mesh.side.walls(np.size(problem.lower)).reshape(
            2, 1, *np.shape(problem.lower)
        )
        lower, upper = jnp.asarray(problem.lower)[None], jnp.asarray(problem.upper)[None]
        return jnp.where(
            below & (values < lower), lower, jnp.where(above & (values > upper), upper, values)
        )

    slopes = jax.grad(mesh.lagrangian, (1, 3), has_aux=True)
    (by_state, by_length), (_, costs) = slopes(point, *mesh.cells(point))
    edges = mesh.fractions * duration
    levels = point.levels.reshape(len(edges) - 1, mesh.nodes, -1)[:, :, 0].mean(axis=1)
    kinds, junctions = read_arcs(edges, levels, label(levels, ON_BOUND, mesh.walls[:, 0, 0]))
    numbers = Numbers(
        cost=(costs.sum() + mesh.terminal_cost(point.states[-1])) * unit,
        protocol=Protocol(edges, jax.vmap(controls)(point.levels)),
        states=point.states * scale,
        costates=-jnp.concatenate([by_state.T[:1], point.multipliers]) * unit / scale,
        junctions=junctions,
        hamiltonian=-jnp.sum(mesh.shares * by_length) * unit,
        multipliers=_multipliers(mesh, point),
    )
    return numbers, kinds


def _multipliers(mesh: Transcription, point: Point) -> dict[str, Array]:
    """By name, with the last node's counted in the last cell; and as they are, for `read_in`."""
    side, units = mesh.side, mesh.units
    if not side.is_constrained:
        return {}
    cells = point.prices * mesh.sizes.cost / units.cells
    ends = (point.end_prices * mesh.sizes.cost / units.ends)[len(mesh.scale) :]
    boundary, last = jnp.split(ends, [sum(side.counts[1:])])
    limits = (
        cells.reshape(len(cells), 1 + mesh.nodes, side.limit_count).sum(axis=1).at[-1].add(last)
    )
    return side.named(limits, boundary) | {"_cells": cells, "_ends": ends}


def read_in(solution: Solution) -> tuple[Transcription, Point]:
    """A direct solution on its own mesh, with the sizes along it."""
    problem, protocol, kept = solution.problem, solution.protocol, solution.multipliers
    fractions = jax.lax.stop_gradient(protocol.edges / protocol.duration)
    found = (protocol.duration, solution.states, protocol.values.mean(axis=1), solution.costates)
    guess = Guess(*found, stakes=jnp.ones(()))
    mesh = Transcription(problem, fractions, guessed_sizes(problem, guess, fractions, solved=True))
    point = mesh.point(guess, Rows(kept["_cells"], kept["_ends"]) if "_cells" in kept else None)
    return mesh, point._replace(levels=mesh.levels(protocol.values))
