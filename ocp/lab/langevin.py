"""Paths of dx = v ds, dv = −(v + ∂U/∂x) ds + √2 dB. Nothing here knows the moment equations.

Without inertia dx = −∂U/∂x ds + √2 dB, and v keeps the thermal value that it was given.

A trap rings for many periods, so the drift needs a high order: at four steps a radian, solvers of
order two or three change the energy about as fast as the gas does. Diffrax's Tsit5 solves the
equation with the noise of each step expanded in the first two Legendre polynomials, which carry
the Brownian increment and its space-time Lévy area.
"""

from collections.abc import Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ocp.core.protocol import Protocol
from ocp.core.statement import Scalar
from ocp.lab import well
from ocp.physics.anatomy import Anatomy
from ocp.physics.systems.beam import Beam
from ocp.runtime.arrays import Array
from ocp.runtime.compilation import compiled

# Every run is made of blocks of this many steps, so that one program serves them all.
_BLOCK = 64
# Tsit5 errs by under 2e-4 z⁵ a radian in steps of z radians, and the noise by z⁴ / 720. Both stay
# under the 1e-4 that 10⁸ paths could show.
_LONGEST_STEP, _BIAS, _ERROR_CONSTANT = 0.35, 1e-4, 2e-4

Phase = Float[Array, "2 *axes paths"]


def step_grid(stops: Float[Array, " stops"], rate: float) -> Float[Array, " steps+1"]:
    """The sorted `stops`, with enough steps between them."""
    counts = np.ceil(np.diff(stops) / longest_step(rate, stops[-1] - stops[0])).astype(int)
    ends = np.append(0, np.cumsum(counts))
    return np.interp(np.arange(ends[-1] + 1), ends, stops)


def longest_step(rate: float, span: float) -> float:
    radians = rate * min(span, 1.0)  # The gas erases older errors.
    return min(_LONGEST_STEP, (_BIAS / _ERROR_CONSTANT / radians) ** 0.2) / rate


def paths(
    seed: int, start: Phase, steps: Protocol, beam: Beam | None = None
) -> Iterator[tuple[int, Float[Array, "points 2 *axes paths"]]]:
    """Take one step a piece. Yield the number of a step, and (x, v) from its start onward."""
    count, beam = len(steps.values), beam or Beam()
    lengths = np.pad(np.diff(steps.edges), (0, -count % _BLOCK))
    values = np.pad(steps.values, [(0, -count % _BLOCK), (0, 0)])
    for first in range(0, count, _BLOCK):
        block = slice(first, first + _BLOCK)
        numbers = np.arange(first, first + _BLOCK)
        points = np.asarray(
            _advance(beam, np.array(seed), numbers, start, lengths[block], values[block])
        )
        start = points[-1]
        yield first, points[: count - first + 1]


@compiled
def _advance(
    beam: Beam,
    seed: Int[Array, ""],
    numbers: Int[Array, " block"],
    start: Phase,
    lengths: Float[Array, " block"],
    values: Float[Array, "block nodes"],
) -> Float[Array, "block+1 2 *axes paths"]:
    def onward(phase: Phase, inputs: tuple[Array, Array, Array]) -> tuple[Phase, Phase]:
        number, length, stiffness = inputs
        return (step(beam, phase, length, stiffness, jax.random.fold_in(key, number)),) * 2

    key = jax.random.key(seed)
    later = jax.lax.scan(onward, start.reshape(2, beam.axes, -1), (numbers, lengths, values))[1]
    return jnp.concatenate([start[None], later.reshape(-1, *start.shape)])


def step(
    beam: Beam,
    phase: well.Phase,
    length: Scalar,
    stiffness: Float[Array, " nodes"],
    key: Array,
    stages: Literal["lax", "bounded"] = "lax",
) -> well.Phase:
    """One step, over a piece of a protocol with these values. Reverse mode needs "bounded"
    `stages`, which are slower."""
    import diffrax  # Slow to import.

    inertial = Anatomy.of(beam).inertial
    k = Protocol(np.array([0.0, 1.0]), stiffness[None])

    class Bath(diffrax.AbstractTerm):
        """The thermal force over a step, whose own time runs from 0 to 1."""

        noise: diffrax.UnsafeBrownianPath

        def vf(self, t: Any, y: Any, length: Any) -> Array:
            return jnp.sqrt(2 * length) * jnp.array([1, 3**0.5 * (1 - 2 * t)])

        def contr(self, t0: Any, t1: Any, **_: Any) -> Array:
            return jnp.asarray(self.noise.evaluate(t0, t1), float)

        def prod(self, vf: Any, control: Any) -> tuple[Array, Array]:
            none, kick = jnp.zeros_like(control[0]), vf[0] * control[0] + vf[1] * control[1]
            return (none, kick) if inertial else (kick, none)

    def drift(t: Any, y: Any, length: Any) -> tuple[Array, Array]:
        x, v = y
        force = -k.on_piece(np.array(0), t) * well.pull(beam, x)
        return (length * v, length * (force - v)) if inertial else (length * force, 0 * v)

    # Drawing the noise is most of the cost, and single precision is plenty for it.
    noise = diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct(phase.shape, jnp.float32), key)
    terms: Any = diffrax.MultiTerm(diffrax.ODETerm(drift), Bath(noise))
    solver, y = diffrax.Tsit5(scan_kind=stages), (phase[0], phase[1])
    state = solver.init(terms, 0.0, 1.0, y, length)
    return jnp.stack(solver.step(terms, 0.0, 1.0, y, length, state, made_jump=True)[0])
