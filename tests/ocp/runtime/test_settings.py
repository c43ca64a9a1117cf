import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import direct_methods
import ocp
import pmp

DIRECT = direct_methods.InteriorPoint(200)
AIDS = {
    "disable_jit": jax.disable_jit,
    "strict": lambda: jax.numpy_dtype_promotion("strict"),
    "debug_nans": lambda: jax.debug_nans(True),
}


def work(k_max):
    return ocp.solve(ocp.minimal_work(1, 1.4, 0, k_max, 1.85), DIRECT).cost


def heat(k):
    protocol = ocp.Protocol.steps(jnp.array([0.0, 1.0]), k * jnp.ones(1))
    return ocp.thermodynamics(ocp.minimal_time(1, 1.4, 0, 2), protocol).heat[-1]


@pytest.mark.parametrize("aid", AIDS)
def test_debugging_aids_change_no_value_and_no_derivative(aid):
    def results():
        cart = ocp.control_problem(
            lambda x, u: u * x, initial=[1], target=[2], lower=0, upper=1, least_time=True
        )
        time = ocp.solve(cart, direct_methods.InteriorPoint(20, starts=1)).cost
        exact = ocp.cross_check(ocp.minimal_work(1, 1.4, 0, 2, 3), DIRECT, pmp.Shooting()).solution
        return [time, exact.cost, *jax.value_and_grad(work)(2.0), *jax.value_and_grad(heat)(1.3)]

    with AIDS[aid]():
        found = results()
    assert list(map(float, found)) == pytest.approx(list(map(float, results())), rel=1e-9)


def test_single_precision_is_refused():
    problem = ocp.minimal_work(1, 1.4, 0, 2, 3)
    with jax.enable_x64(False), pytest.raises(ocp.InputError, match="needs float64"):
        ocp.solve(problem, DIRECT)


def test_xla_flags_may_name_a_file(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3\n")
    command = [sys.executable, "-c", "import ocp, jax; print(len(jax.devices('cpu')))"]
    assert (
        int(
            subprocess.check_output(
                command, env={**os.environ, "XLA_FLAGS": str(tmp_path / "flags")}
            )
        )
        == 3
    )
