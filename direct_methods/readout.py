"""From a point on a mesh to a solution's numbers, and back."""

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from direct_methods.transcription import Point, Transcription
from ocp.core.accuracy import guessed_sizes
from ocp.core.arcs import label, read_arcs
from ocp.core.problem import Problem
from ocp.core.protocol import Protocol
from ocp.core.solution import Numbers, Solution
from ocp.core.system import Guess
from ocp.runtime.arrays import Array, namespace

# A level this close to a bound is on it. The barrier keeps active cells about 1e-9 away.
_ON_BOUND = 1e-5


def read_out(mesh: Transcription, point: Point) -> tuple[Numbers, Int[Array, " cells"]]:
    """The numbers, and the arc of each cell. With several controls, the arcs are the first's."""
    problem, scale, unit = mesh.problem, mesh.scale[None, :], mesh.sizes.cost
    duration = mesh.duration(point.log_duration)

    def lagrangian(state: Array, level: Array, length: Array, multiplier: Array) -> Array:
        end, cost = mesh.cell(state, level, length)
        return cost + jnp.sum(multiplier * end)

    cells = (point.states[:-1], point.levels, mesh.shares * duration, point.multipliers)
    by_state, by_length = jax.vmap(jax.grad(lagrangian, (0, 2)))(*cells)
    controls = jax.vmap(lambda v: jnp.clip(mesh.control(v), problem.lower, problem.upper))(
        point.levels
    )
    edges, levels = mesh.fractions * duration, point.levels[:, 0]
    kinds, junctions = read_arcs(edges, levels, label(levels, _ON_BOUND))
    numbers = Numbers(
        cost=mesh.evaluate(point)[0] * unit,
        protocol=Protocol(edges, controls[:, None]),
        states=point.states * scale,
        costates=-jnp.concatenate([by_state[:1], point.multipliers]) * unit / scale,
        junctions=junctions,
        hamiltonian=-jnp.sum(mesh.shares * by_length) * unit,
    )
    return numbers, kinds


def read_in(solution: Solution) -> tuple[Transcription, Point]:
    """A direct solution on its own mesh, with the sizes along it."""
    protocol = solution.protocol
    fractions = jax.lax.stop_gradient(protocol.edges / protocol.duration)
    found = (protocol.duration, solution.states, protocol.values[:, 0], solution.costates)
    guess = Guess(*found, stakes=jnp.ones(()))
    mesh = Transcription(
        solution.problem, fractions, guessed_sizes(solution.problem, guess, fractions, solved=True)
    )
    return mesh, mesh.point(guess)


def resample(solution: Solution, problem: Problem, fractions: Float[Array, " cells+1"]) -> Guess:
    """A solution as a guess on another mesh, stretched to the problem's duration."""
    protocol = solution.protocol
    xp = namespace(solution, fractions)
    edges = protocol.edges
    times = edges[0] + fractions * protocol.duration

    def nodal(values: Float[Array, "pieces+1 columns"]) -> Float[Array, "cells+1 columns"]:
        return xp.stack([xp.interp(times, edges, column) for column in values.T], axis=1)

    # Cell averages keep the area of a bang that is shorter than the new cells.
    means = protocol.values.mean(axis=1).reshape(len(edges) - 1, -1)
    areas = xp.pad(xp.cumsum(means * xp.diff(edges)[:, None], axis=0), ((1, 0), (0, 0)))
    controls = xp.diff(nodal(areas), axis=0) / xp.diff(times)[:, None]
    return Guess(
        duration=protocol.duration if problem.duration is None else problem.duration,
        states=nodal(solution.states),
        controls=controls.reshape(-1, *protocol.values.shape[2:]),
        costates=nodal(solution.costates),
        stakes=xp.ones(()),
    )
