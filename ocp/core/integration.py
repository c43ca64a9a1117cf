"""Adaptive integration of any protocol, by a method that no solver uses."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from ocp.core.problem import Problem
from ocp.core.protocol import SMOOTH_NODES, Protocol, piece_nodes
from ocp.core.system import Scalar, State, System
from ocp.runtime.arrays import Array, as_float, is_traced, namespace
from ocp.runtime.compilation import compiled

# Thousands of oscillations add up their local errors, and the sum must stay well under 1e-6.
_TOLERANCE = 1e-12
_MAX_STEPS = 10_000_000
# Concrete protocols run in chunks of one size, so that one program serves them all.
_CHUNK = 128


class Trajectory(eqx.Module):
    """A protocol's effect. `costs` is the system's running cost, summed up to each time."""

    times: Float[Array, " times"]
    states: Float[Array, "times state"]
    controls: Float[Array, " times *control"]
    costs: Float[Array, " times"]


def integrate(
    problem: Problem, protocol: Protocol, times: Float[Array, " times"] | None = None
) -> Trajectory:
    """Follow `protocol` from the problem's initial state, with Diffrax's adaptive Tsit5.

    The integration restarts at every edge, so it never steps over a jump. `times` defaults to
    the edges, and is clipped to them. Differentiable in forward and in reverse mode.
    """
    xp = namespace(problem, protocol, times)
    edges = xp.asarray(protocol.edges)
    if times is None:
        times, stops, rows = edges, edges, np.arange(len(edges))
    else:
        times = as_float(times)
        times = xp.where(times < edges[0], edges[0], xp.where(times > edges[-1], edges[-1], times))
        stops = xp.concatenate([edges, times])
        order = xp.argsort(stops, stable=True)
        stops, rows = stops[order], xp.argsort(order)[len(edges) :]
    lengths = xp.diff(stops)
    nodes = stops[:-1, None] + lengths[:, None] * piece_nodes(SMOOTH_NODES)[None, :]
    pieces = xp.broadcast_to(protocol.piece_at(stops[:-1])[:, None], nodes.shape)
    values = protocol.on_piece(pieces, nodes)

    path = [xp.append(problem.initial, 0.0)[None, :]]
    count = len(lengths)
    size = count if is_traced(problem, lengths, values) else _CHUNK
    lengths = xp.pad(lengths, (0, -count % size))
    values = xp.pad(values, [(0, -count % size)] + [(0, 0)] * (values.ndim - 1))
    for first in range(0, count, size):
        chunk = slice(first, first + size)
        ends = _advance(problem, path[-1][-1], lengths[chunk], values[chunk])
        xp = namespace(ends, path)
        path.append(xp.asarray(ends))
    found = xp.concatenate(path)[rows]
    return Trajectory(times, found[:, :-1], protocol(times), found[:, -1])


@compiled
def _advance(
    problem: Problem,
    start: Float[Array, " state+1"],
    lengths: Float[Array, " pieces"],
    values: Float[Array, "pieces nodes *control"],
) -> Float[Array, "pieces state+1"]:
    scale = jax.lax.stop_gradient(problem.system.state_scale(problem))

    def across(point: Array, piece: tuple[Array, Array]) -> tuple[Array, Array]:
        end = _both_modes(_across_piece, (problem.system, point, *piece, scale))
        return end, end

    return jax.lax.scan(across, start, (lengths, values))[1]


def _across_piece(
    system: System,
    start: Float[Array, " state+1"],
    length: Scalar,
    values: Float[Array, " nodes *control"],
    scale: State,
) -> Float[Array, " state+1"]:
    import diffrax  # Slow to import, and a cached program does not need it.

    piece = Protocol(np.array([0.0, 1.0]), values[None])
    size = jnp.append(scale, 1.0)

    def field(fraction: Any, scaled: Array, _: None) -> Array:
        state, control = scaled[:-1] * scale, piece.on_piece(np.array(0), fraction)
        slope = jnp.append(system.dynamics(state, control), system.running_cost(state, control))
        return length * slope / size

    result = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        t0=0.0,
        t1=1.0,
        dt0=1.0,
        y0=start / size,
        stepsize_controller=diffrax.PIDController(rtol=_TOLERANCE, atol=_TOLERANCE),
        adjoint=diffrax.ForwardMode(),
        max_steps=_MAX_STEPS,
        throw=False,
    )
    return jnp.where(result.result == diffrax.RESULTS.successful, result.ys[0] * size, jnp.nan)


def _both_modes(function: Callable[..., Array], arguments: tuple[Any, ...]) -> Array:
    """Call a function that has only forward derivatives, so that reverse mode works too.

    Its Jacobian is formed outright, which is cheap for the few inputs of one piece.
    """
    numbers, rest = eqx.partition(arguments, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(numbers)

    def on_flat(flat: Array) -> Array:
        return function(*eqx.combine(unravel(flat), rest))

    wrapped = jax.custom_jvp(on_flat)
    wrapped.defjvp(lambda x, dx: (on_flat(x[0]), jax.jacfwd(on_flat)(x[0]) @ dx[0]))
    return wrapped(flat)
