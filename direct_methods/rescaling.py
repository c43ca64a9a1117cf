"""Keeping the iteration's units in step with the sizes that its path turns out to have."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from direct_methods.iterate import COLD_BARRIER, Iterate
from direct_methods.transcription import Transcription
from ocp.core.statement import Sizes

# Units within this factor of the measured sizes are kept, so that they soon stop changing.
_SLACK = 8.0


def rescaled(mesh: Transcription, it: Iterate) -> Iterate:
    """The same point in the measured units, if the present ones are too far from those.

    The barrier goes back up by as much as the units moved, since its last falls meant little.
    """
    old = it.sizes
    measured = mesh.problem.sizes(replace(mesh, sizes=old).course(it.point))
    moved = jnp.exp(jnp.abs(jnp.log(jnp.append(*measured) / jnp.append(*old))).max())
    far = moved > _SLACK
    new: Sizes = jax.tree.map(lambda a, b: jnp.where(far, a, b), measured, old)
    barrier = jnp.where(far, jnp.minimum(COLD_BARRIER, it.barrier * moved), it.barrier)
    shrink, price = old.state / new.state, old.cost / new.cost
    point = it.point._replace(
        states=it.point.states * shrink[None],
        multipliers=it.point.multipliers * (price / shrink)[None],
    )
    return it._replace(
        point=point,
        sizes=new,
        below=it.below * barrier / it.barrier,
        above=it.above * barrier / it.barrier,
        barrier=barrier,
        anchor=it.anchor * price / shrink,
        converged=it.converged & ~far,
    )
