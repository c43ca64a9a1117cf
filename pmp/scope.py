"""Which problems shooting applies to."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ocp.core.problem import Problem
from ocp.core.solution import SINGULAR, Solution
from ocp.core.statement import Scalar, Sizes
from ocp.runtime.arrays import Array
from ocp.runtime.compilation import compiled
from pmp.hamiltonian import Hamiltonian

_PROBES = 4
# Terms that cancel identically leave this much, relative to their size.
_ROUNDING = 1e-10
# Fewer cells in a row between the bounds than this are a smeared switch, not a singular arc.
_SINGULAR_CELLS = 8


def structural_objection(problem: Problem) -> str | None:
    """The reasons that need no numbers, so that they hold under a trace too."""
    if np.size(problem.lower) != 1:
        return (
            f"Shooting does not apply: it takes one control, and this has {np.size(problem.lower)}."
        )
    if problem.system.singular_order != 1:
        return (
            "Shooting does not apply: this system's singular arcs are of a higher order than "
            "the first, so the optimal control chatters on entering them."
        )
    return None


def objection(problem: Problem, guess: Solution | None) -> str | None:
    if reason := structural_objection(problem):
        return reason
    shape = (_PROBES, 2 * len(problem.fixed))
    curved, first_order = _probe(problem, np.random.default_rng(0).uniform(-1, 1, shape))
    if curved:
        return "Shooting does not apply: the dynamics or the cost are not affine in the control."
    if not first_order and guess is not None and _has_singular_arc(guess):
        return (
            "Shooting does not apply: the optimum has a singular arc of a higher order than the "
            "first (the control is absent from σ''), and the control chatters on entering it."
        )
    return None


def _has_singular_arc(guess: Solution) -> bool:
    changes = np.flatnonzero(np.diff(np.concatenate([[0], guess.kinds == SINGULAR, [0]])))
    return bool((np.diff(changes)[::2] >= _SINGULAR_CELLS).any())


@compiled
def _probe(
    problem: Problem, offsets: Float[Array, "probes 2*state"]
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether H is curved in the control, and whether the control appears in σ''. Both are
    identities or not, so a few points near the start tell."""
    stakes = problem.system.guess(problem, jnp.linspace(0, 1, 3), jnp.zeros((), int)).stakes
    h = Hamiltonian(problem, Sizes(problem.system.state_scale(problem), stakes))
    n = len(h.scale)

    def at(offset: Array) -> tuple[Scalar, Scalar]:
        phase = offset.at[:n].set(problem.initial / h.scale + 1e-3 * offset[:n])
        low, middle, high = (h(phase, h.control(level)) for level in (0.0, 0.3, 1.0))
        curved = jnp.abs(0.7 * low + 0.3 * high - middle) > _ROUNDING * (abs(low) + abs(high))
        level, slope = h.singular(phase)
        return curved, jnp.abs(slope) > _ROUNDING * jnp.abs(level * slope)

    curved, first_order = jax.vmap(at)(offsets)
    return curved.any(), first_order.any()
