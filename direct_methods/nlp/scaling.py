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
    measured = jax.lax.cond(
        it.measure,
        lambda: mesh.problem.sizes(replace(mesh, sizes=old).course(it.point)),
        lambda: old,
    )
    moved = jnp.exp(jnp.abs(jnp.log(jnp.hstack(measured) / jnp.hstack(old))).max())
    far = moved > _SLACK
    new: Sizes = jax.tree.map(lambda a, b: jnp.where(far, a, b), measured, old)
    barrier = jnp.where(far, jnp.minimum(COLD_BARRIER, it.barrier * moved), it.barrier)
    shrink, price = old.state / new.state, old.cost / new.cost
    units = (replace(mesh, sizes=sizes).units for sizes in (new, old))
    repriced = jax.tree.map(lambda a, b: price * a / b, *units)
    point = it.point._replace(
        states=it.point.states * shrink[None],
        multipliers=it.point.multipliers * (price / shrink)[None],
        prices=it.point.prices * repriced.cells,
        end_prices=it.point.end_prices * repriced.ends,
    )
    return it._replace(
        point=point,
        sizes=new,
        bounds=it.bounds * (barrier / it.barrier),
        barrier=barrier,
        anchors=jax.tree.map(jnp.multiply, it.anchors, repriced),
        converged=it.converged & ~far,
    )
