"""Integrating one shooting segment: a single step of Diffrax's eighth-order Dopri8."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ocp.arrays import Array
from ocp.compilation import compiled
from ocp.protocol import SMOOTH_NODES, piece_nodes
from ocp.system import Scalar
from pmp.hamiltonian import Hamiltonian, Phase, Smoothing


class Flow(NamedTuple):
    end: Phase
    error: Phase  # by the embedded seventh-order method
    samples: Float[Array, "nodes 2*state"]  # at the nodes of a protocol's piece


@compiled
def flow(
    hamiltonian: Hamiltonian, start: Phase, length: Scalar, law: Int[Array, ""] | Smoothing
) -> Flow:
    """Follow Hamilton's equations under one control law. `length` may be zero or negative."""
    import diffrax  # Slow to import, and a cached program does not need it.

    def field(_: Any, phase: Array, __: None) -> Phase:
        return length * hamiltonian.field(phase, hamiltonian.control(hamiltonian.level(phase, law)))

    term, method = diffrax.ODETerm(field), diffrax.Dopri8(scan_kind="lax")
    t0, t1 = jnp.zeros(()), jnp.ones(())
    state = method.init(term, t0, t1, start, None)
    end, error, dense, _, _ = method.step(term, t0, t1, start, None, state, made_jump=True)
    inside = method.interpolation_cls(t0=t0, t1=t1, **dense)
    return Flow(end, error, jax.vmap(inside.evaluate)(piece_nodes(SMOOTH_NODES)))
