"""Cutting a sequence of arcs into shooting segments.

The number of segments is fixed beforehand, so all of this also runs under a trace.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ocp.core.problem import Problem
from ocp.core.scales import scales_of
from ocp.core.solution import LOWER, SINGULAR, UPPER, Solution
from ocp.runtime.arrays import Array, is_traced, namespace
from pmp.conditions import Conditions, Gauge, Nodes
from pmp.frame import Frame
from pmp.hamiltonian import Hamiltonian

# The rate at which the singular law restores σ, as a share of the system's own fastest rate.
_RESTORING = 0.3
_SPIKE = 0.02  # of the box
_BRIEF = 0.05  # radians, over which Simpson's rule is exact to ten digits


class Arcs(NamedTuple):
    """A sequence of arcs. Under a trace it is padded with arcs of zero length."""

    kinds: Int[Array, " arcs"]
    bounds: Float[Array, " arcs+1"]


class Path(NamedTuple):
    """A guess at an extremal: states and costates to interpolate, and the segments per unit of
    time that the stretch after each sample needs."""

    times: Float[Array, " samples"]
    states: Float[Array, "samples state"]
    costates: Float[Array, "samples state"]
    density: Float[Array, " samples-1"]

    @property
    def need(self) -> Float[Array, " samples"]:
        """The segments needed up to each sample."""
        xp = namespace(self)
        return xp.append(0.0, xp.cumsum(self.density * xp.diff(self.times)))


class Layout(NamedTuple):
    """Segments, with a guess at each node."""

    kinds: Int[Array, " segments"]
    times: Float[Array, " segments+1"]
    states: Float[Array, "segments+1 state"]
    costates: Float[Array, "segments+1 state"]


def layout_of(solution: Solution) -> Layout:
    """The segments of an earlier shooting solution."""
    return Layout(solution.kinds, solution.protocol.edges, solution.states, solution.costates)


def arcs_of(solution: Solution) -> Arcs:
    """The arcs that a guess shows, with a bang put before or after a singular arc at either end.

    A fixed end leaves a singular arc one condition short, so the bang is there, even where it is
    too short for the guess's mesh. It shows as a spike in the first or last piece. A free
    end may need none, so there the spike must show.
    """
    protocol, problem = solution.protocol, solution.problem
    xp = namespace(solution.kinds, protocol, solution.junctions)
    edges = protocol.edges
    firsts: Array
    if is_traced(solution.kinds):
        bounds = xp.concatenate([edges[:1], solution.switching_times, edges[-1:]])
        firsts = jnp.flatnonzero(jnp.diff(solution.kinds), size=len(bounds) - 2, fill_value=-2) + 1
        kinds = solution.kinds[jnp.append(0, firsts)]
    else:
        firsts = np.flatnonzero(np.diff(solution.kinds)) + 1
        bounds = xp.concatenate([edges[:1], xp.asarray(solution.junctions)[firsts - 1], edges[-1:]])
        kinds = solution.kinds[np.append(0, firsts)]
    values = protocol.values.reshape(len(edges) - 1, -1).mean(axis=1)
    lower, upper = xp.reshape(problem.lower, ()), xp.reshape(problem.upper, ())

    def spike(end: int, inward: int) -> tuple[Array, Array]:
        reach = min(2, len(values) - 1)
        reference, length = values[end + reach * inward], xp.diff(edges)[end]
        excess = values[end] - reference
        room = xp.where(excess > 0, upper - reference, reference - lower)
        share = xp.clip(0.8 * abs(excess) / (room + 1e-300), 1e-6, 0.5)
        needed = solution.kinds[end] == SINGULAR
        if end and not all(problem.fixed):
            kink = values[end] - 2 * values[end + inward * min(1, reach)] + reference
            needed &= abs(kink) > _SPIKE * (upper - lower)
        return xp.where(excess > 0, UPPER, LOWER)[None], length * share * needed

    (first, lead), (last, tail) = spike(0, 1), spike(-1, -1)
    bounds = xp.maximum.accumulate(xp.clip(bounds, edges[0] + lead, edges[-1] - tail))
    return Arcs(
        xp.concatenate([first, kinds, last]), xp.concatenate([edges[:1], bounds, edges[-1:]])
    )


def lay_out(arcs: Arcs, path: Path, segments: int) -> Layout:
    """Give each arc one segment, and share out the rest by need."""
    xp = namespace(arcs, path)
    need = path.need
    path = path._replace(times=path.times * arcs.bounds[-1] / path.times[-1])
    marks = xp.interp(arcs.bounds, path.times, need)
    used = xp.append(0, xp.cumsum(xp.diff(arcs.bounds) > 0))
    spare = (segments - used[-1]) * (marks - marks[0]) / (marks[-1] - marks[0])
    firsts = used + xp.round(spare).astype(int)
    index = xp.arange(segments)
    arc = xp.clip(xp.searchsorted(firsts, index, side="right") - 1, 0, len(arcs.kinds) - 1)
    part = (index - firsts[arc]) / xp.maximum(firsts[arc + 1] - firsts[arc], 1)
    times = xp.interp(marks[arc] + part * (marks[arc + 1] - marks[arc]), need, path.times)
    times = xp.append(xp.where(part == 0, xp.asarray(arcs.bounds)[arc], times), arcs.bounds[-1])
    states, costates = (
        xp.stack([xp.interp(times, path.times, column) for column in values.T], axis=1)
        for values in (path.states, path.costates)
    )
    return Layout(xp.asarray(arcs.kinds)[arc].astype(np.int32), times, states, costates)


def conditions_of(problem: Problem, layout: Layout, frame: Frame) -> tuple[Conditions, Nodes]:
    """The equations for a layout, and its nodes as their unknowns. Time is stretched to fit."""
    rates = jax.lax.stop_gradient(scales_of(problem).rates)
    hamiltonian = Hamiltonian(problem, frame.sizes, _RESTORING * rates[1])
    span = layout.times[-1] - layout.times[0]
    unit = jax.lax.stop_gradient(span if problem.duration is None else problem.duration)
    times = (layout.times - layout.times[0]) / jax.lax.stop_gradient(span)
    lengths = jnp.diff(times)
    arc = jnp.append(0, jnp.cumsum(layout.kinds[1:] != layout.kinds[:-1]))
    whole = jax.ops.segment_sum(lengths, arc, num_segments=len(lengths))[arc]
    shares = jax.lax.stop_gradient(lengths / whole)
    phases = jax.vmap(hamiltonian.join)(layout.states, layout.costates)
    nodes = jnp.column_stack([phases, times, jnp.append(whole, whole[-1])])
    kinds = jnp.pad(layout.kinds, 1)
    alone = (kinds[1:-1] != SINGULAR) & (kinds[:-2] == -kinds[1:-1]) & (kinds[2:] == kinds[:-2])
    brief = alone & (lengths * unit * rates.max() < _BRIEF)
    gauge = Gauge(frame.dependent, jax.lax.stop_gradient(jnp.split(phases[-1], 2)[1]))
    return Conditions(hamiltonian, unit, layout.kinds, shares, brief, gauge), nodes
