import json

import jax.numpy as jnp
import numpy as np
import pytest

import direct_methods
import ocp


def problem(height=0.2, weight=0.5):
    return ocp.control_problem(
        lambda t, x, u: jnp.array([x[1], u[0] + t * u[1]]),
        running_cost=lambda t, x, u: weight * u @ u,
        initial=[0, 1],
        target=[0, None],
        lower=[-np.inf, -1],
        duration=2,
        state_upper=[height, None],
        timed=True,
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    solution = ocp.solve(problem(), direct_methods.InteriorPoint(30, starts=1))
    return solution, ocp.save(solution, tmp_path_factory.mktemp("result")).folder


def test_every_number_comes_back(saved):
    solution, folder = saved
    loaded = ocp.load(folder, problem())
    assert loaded.status.solved and loaded.cost == solution.cost
    assert np.array_equal(loaded.protocol.values, solution.protocol.values)
    assert np.array_equal(loaded.costates, solution.costates)
    assert np.array_equal(loaded.multipliers["state_upper"], solution.multipliers["state_upper"])
    assert json.loads((folder / "summary.json").read_text())["cost"] == solution.cost
    table = np.genfromtxt(folder / "protocol.csv", delimiter=",", names=True)
    assert table["state_0"].max() == pytest.approx(0.2, abs=1e-3)
    assert (table["time"][-1], table["control_1"][-1]) == (2, solution.protocol(2.0)[1])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (lambda: None, "Give it again"),
        (lambda: problem(height=0.3), "its state_upper is"),
        (lambda: problem(weight=0.6), "costs or constraints differ"),
        (lambda: ocp.minimal_time(1, 1.4, 0, 2), "another problem"),
    ],
)
def test_another_problem_is_refused(saved, given, cause):
    with pytest.raises(ocp.InputError, match=cause):
        ocp.load(saved[1], given())


def test_the_plot_has_each_control_state_and_costate(saved):
    labels = {panel.get_ylabel() for panel in ocp.plot(saved[0]).axes}
    assert labels == {f"{name}[{i}]" for name in ("control", "state", "costate") for i in (0, 1)}
