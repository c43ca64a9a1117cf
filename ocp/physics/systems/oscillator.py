"""The impulse response of the damped oscillator, smooth in the stiffness.

g solves g'' + g' + k g = 0 with g(0) = 0 and g'(0) = 1, and `area` is its integral. The closed
forms divide by k and by √(k − ¼), so they lose their digits and gradients at k = 0 and at
critical damping. A series for a short time, doubled up to the full length, has no such points.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ocp.core.statement import Scalar, State
from ocp.runtime.arrays import Array

# The series is exact to rounding while length × √(1 + |k|) is under _SERIES_RANGE.
_SERIES_TERMS = 12
_SERIES_RANGE = 0.2
_MAX_DOUBLINGS = 64

# Taylor coefficients in k: entry j is the j-th derivative over j!.
Jet = tuple[Scalar, ...]


def response(k: Scalar, length: Scalar) -> tuple[Scalar, Scalar]:
    """g and its integral at `length`."""
    (g,), (area,) = _jets(1, jnp.asarray(k, float), jnp.asarray(length, float))
    return g, area


def moments_after(moments: State, k: Scalar, g: Scalar, area: Scalar) -> State:
    """The oscillator maps (x, v) to (a x + g v, −k g x + b v), and the bath adds the covariance
    that keeps the equilibrium in place."""
    u1, u2, u3 = moments
    a = 1 - k * area
    b, c = a - g, -k * g
    v1 = a * a * u1 + 2 * a * g * u2 + g * g * (u3 - 1) + area * (1 + a)
    v2 = a * c * u1 + (a * b + g * c) * u2 + g * b * u3 + g * g
    v3 = c * c * u1 + 2 * b * c * u2 + b * b * (u3 - 1) + 1 + c * g
    return jnp.stack([v1, v2, v3])


def _times(left: Jet, right: Jet) -> Jet:
    return tuple(sum(left[i] * right[j - i] for i in range(j + 1)) for j in range(len(left)))


def _times_k(k: Scalar, jet: Jet) -> Jet:
    return tuple(k * term + lower for term, lower in zip(jet, (0.0, *jet[:-1]), strict=True))


def _plus(left: Jet, factor: Float[Array, ""], right: Jet) -> Jet:
    return tuple(a + factor * b for a, b in zip(left, right, strict=True))


def _one(size: int) -> Jet:
    return (1.0,) + (0.0,) * (size - 1)


def _slope(k: Scalar, g: Jet, area: Jet) -> Jet:
    """g' = 1 − g − k × area, which is the equation integrated once."""
    return _plus(_plus(_one(len(g)), -1.0, g), -1.0, _times_k(k, area))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _jets(size: int, k: Scalar, length: Scalar) -> tuple[Jet, Jet]:
    reach = jnp.abs(length) * jnp.sqrt(1 + jnp.abs(k))
    doublings = jnp.clip(jnp.frexp(reach / _SERIES_RANGE)[1], 0, _MAX_DOUBLINGS)
    h = length / (jnp.uint64(1) << doublings.astype(jnp.uint64)).astype(float)

    # Horner's rule for the exponential of the system g' = slope, area' = g.
    g: Jet = (0.0,) * size
    area = g
    for term in range(_SERIES_TERMS, 0, -1):
        step = h / term
        g, area = tuple(step * x for x in _slope(k, g, area)), tuple(step * x for x in g)

    def double(carry: tuple[Array, Jet, Jet]) -> tuple[Array, Jet, Jet]:
        left, g, area = carry
        rest = _plus(_plus(_one(size), 1.0, _one(size)), -1.0, _times_k(k, area))
        twice = _times(g, _plus(g, 2.0, _slope(k, g, area)))
        return left - 1, twice, _plus(_times(area, rest), 1.0, _times(g, g))

    return jax.lax.while_loop(lambda carry: carry[0] > 0, double, (doublings, g, area))[1:]


@_jets.defjvp
def _jets_jvp(
    size: int, primals: tuple[Scalar, Scalar], tangents: tuple[Scalar, Scalar]
) -> tuple[tuple[Jet, Jet], tuple[Jet, Jet]]:
    """One more Taylor coefficient gives the derivative, so no loop is differentiated."""
    (k, length), (dk, dlength) = primals, tangents
    g, area = _jets(size + 1, k, length)

    def change(jet: Jet, by_length: Jet) -> Jet:
        return tuple((j + 1) * jet[j + 1] * dk + by_length[j] * dlength for j in range(size))

    return (g[:-1], area[:-1]), (change(g, _slope(k, g, area)), change(area, g))
