import jax
import jax.numpy as jnp
import pytest

import ocp


def test_a_wrong_derivative_fails_and_is_named(capsys):
    @jax.custom_jvp
    def square(x):
        return x**2

    square.defjvp(lambda x, dx: (x[0] ** 2, 2.001 * x[0] * dx[0]))
    check = ocp.check_gradients(lambda p: square(p["a"]) + jnp.sin(p["b"]), {"a": 3, "b": 0.0})
    assert not check.passed
    assert [row.finite for row in check.rows] == pytest.approx([6, 1], rel=1e-9)
    failing = [line for line in capsys.readouterr().out.splitlines() if "FAILS" in line]
    assert len(failing) == 1 and "d value / d a" in failing[0]


def test_differences_are_one_sided_on_the_edge_of_valid_input():
    check = ocp.check_gradients(lambda k: ocp.minimal_time(k, 1, 0, 2).initial[0], 2.0, show=False)
    assert check.passed
    assert check.rows[0].finite == pytest.approx(-0.25, rel=1e-7)


def test_a_problem_has_its_system_checked():
    class Decay(ocp.System):
        rate_constant: jax.Array

        def dynamics(self, state, control):
            return control - self.rate_constant * state**2

    problem = ocp.control_problem(Decay(jnp.array(2.0)), initial=[1], lower=0, upper=1, duration=1)
    check = ocp.check_gradients(problem, show=False)
    assert check.passed
    assert "system.rate_constant" in {row.input for row in check.rows}
