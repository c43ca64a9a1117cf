import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from ocp.runtime.columns import by_column, column_slopes
from ocp.runtime.roots import newton_root
from ocp.runtime.unrolling import MOST_ENTRIES

RNG = np.random.default_rng(0)
POINTS = RNG.uniform(0.5, 1.5, (6, 5))
LAYERS = RNG.normal(size=(8, 6)), RNG.normal(size=(2, 8))


@jax.custom_jvp
def doubled_slope(x):
    return x


doubled_slope.defjvp(lambda primals, tangents: (primals[0], 2 * tangents[0]))

FUNCTIONS = {
    "slices": lambda x: jnp.concatenate([x[::2], x[::-1][1:3], x[-1:], x[:0]]) * x[0],
    "matrices": lambda x: (x.reshape(2, 3).T[:, None] * x[None, :2, None]).sum(axis=(0, 2)),
    "reordered": lambda x: lax.reshape(x.reshape(2, 3), (3, 2), (1, 0)),
    "padding": lambda x: lax.pad(x.reshape(2, 3), x[0], [(1, -1, 1), (-1, 2, 1)]),
    "parts": lambda x: jnp.stack(jnp.unstack(jnp.stack(jnp.split(x, 3), axis=1))),
    "nothing": lambda x: sum(jnp.unstack(x[:0]), x[0]) + jnp.pad(x[:0], 1) + x[:0, None].sum(0)[0],
    "constants": lambda x: (jnp.zeros(6) - x) / jnp.ones(6) + jnp.eye(6)[2] / x + (1 - jnp.ones(6)),
    "choices": lambda x: jnp.where(np.arange(6) < 2, x, jnp.where(x > 1, 0.0, x**3)),
    "no slope": lambda x: lax.stop_gradient(x) * x + doubled_slope(x[0]),
    "integers": lambda x: x * ((3 * x).astype(int) // 2) + (x > 1),
    "indices": lambda x: x.at[np.array([1, 1])].add(x[jnp.argmax(x)]),
    "network": lambda x: LAYERS[1] @ jax.nn.relu(LAYERS[0] @ x) + x[:2],
    "loop": lambda x: lax.scan(lambda a, b: (jnp.sin(a) * b, a), 1.0, x)[1],
    "branch": lambda x: lax.cond(x[0] > 1, jnp.exp, jnp.sqrt, x * x),
    "root": lambda x: newton_root(lambda y: y**3 - x[:2], jnp.ones(2), jnp.ones(2)),
    "key": lambda x: x * jax.random.normal(jax.random.split(jax.random.key(0))[1], (6,)),
    "large": lambda x: jnp.tile(x, MOST_ENTRIES)[5:9],
    "gradient": jax.grad(lambda x: jnp.sum(jnp.diff(x) ** 2 / x[1:])),
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_values_and_slopes_are_those_of_vmap(function):
    @jax.jit
    def both(points):
        ours = column_slopes(lambda x: (by_column(function, x),) * 2, points)
        slopes, values = (jax.vmap(f, -1, -1)(points) for f in (jax.jacfwd(function), function))
        return ours, (jnp.moveaxis(slopes, -2, 0), values)

    for ours, wanted in zip(*both(POINTS), strict=True):
        np.testing.assert_allclose(ours, wanted, rtol=1e-12, atol=1e-14, strict=True)


def test_pytrees_empty_arrays_and_closed_over_numbers():
    def total(weights):
        def function(x, parts):
            return {"sum": jnp.sum(weights * x) + parts[0].sum(), "none": parts[0]}

        found = by_column(function, POINTS, (np.zeros((0, 5)),))
        assert found["none"].shape == (0, 5)
        return found["sum"].sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(np.ones(6)), POINTS.sum(axis=1))


def test_repeated_and_unused_entries_are_not_worked_out():
    trace = jax.make_jaxpr(lambda x: by_column(lambda x: jnp.sin(x)[1] + jnp.sin(x[1]), x))(POINTS)
    sines = [eqn.outvars[0].aval.shape for eqn in trace.eqns if eqn.primitive.name == "sin"]
    assert sines == [(5,)]


def test_a_long_chain_does_not_overflow_the_stack():
    def chain(x):
        for _ in range(1500):
            x = lax.neg(x)
        return x

    assert jax.eval_shape(lambda x: by_column(chain, x), POINTS[0]).shape == (5,)
