import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import ocp

STATE = np.array([0.8, -0.2, 1.3])
step = jax.jit(ocp.Trap().step)


@pytest.mark.parametrize("k", [-10, 0, 1e-9, 0.01, 0.25, 0.25 + 1e-9, 2, 1e4])
@pytest.mark.parametrize("length", [0.0, 1e-6, 0.05, 1.0, 7.0])
def test_the_step_is_the_matrix_exponential(k, length):
    generator = np.zeros((5, 5))
    generator[:4] = [[0, 2, 0, 0, 0], [-k, -1, 1, 0, 0], [0, -2 * k, -2, 0, 2], [0, 0, 1, 0, -1]]
    exact = (expm(length * generator) @ [*STATE, 0, 1])[:4]
    found = np.append(*step(STATE, float(k), length))
    assert found == pytest.approx(exact, abs=1e-10 * np.abs(exact).max())


@jax.jit
def step_and_slopes(x):
    def end(x):
        return jnp.append(*ocp.Trap().step(STATE, x[0], x[1]))

    return end(x), jax.jacrev(end)(x), jax.hessian(end)(x)


@pytest.mark.parametrize("k", [0.0, 0.25, 3.0])
def test_two_derivatives_of_the_step_match_differences(k):
    x, h = np.array([k, 1.7]), 1e-5
    _, first, second = jax.device_get(step_and_slopes(x))
    for axis, shift in enumerate(h * np.eye(2)):
        ahead, behind = jax.device_get((step_and_slopes(x + shift), step_and_slopes(x - shift)))
        assert first[:, axis] == pytest.approx((ahead[0] - behind[0]) / (2 * h), abs=1e-8)
        assert second[:, :, axis] == pytest.approx((ahead[1] - behind[1]) / (2 * h), abs=1e-7)


@pytest.mark.parametrize("k", [0.0, 2.0])
def test_the_overdamped_step_is_its_closed_form(k):
    end, heat = ocp.OverdampedTrap().step(np.array([0.7]), k, 0.4)
    exact = 0.7 + 0.8 if k == 0 else 1 / k + (0.7 - 1 / k) * np.exp(-0.8 * k)
    assert end[0] == pytest.approx(exact, rel=1e-14)
    assert heat == pytest.approx(k * (0.7 - exact) / 2, abs=1e-14)
