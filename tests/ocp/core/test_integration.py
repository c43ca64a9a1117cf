import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ocp

PROBLEM = ocp.minimal_time(1, 1.4, 0, 2)


def test_the_known_fastest_protocol_lands():
    protocol = ocp.Protocol.steps([0, 0.79984198, 1.11412273, 1.5346931824], [2, 0, 2])
    assert PROBLEM.miss(ocp.integrate(PROBLEM, protocol).states[-1]) < 1e-8


def test_unsorted_times_across_many_pieces_match_the_exact_step():
    protocol = ocp.Protocol.steps(np.linspace(0, 3, 301), np.full(300, 1.7))
    times = np.array([2.345, 0.0, 0.011])
    trajectory = ocp.integrate(PROBLEM, protocol, times)
    states, heat = jax.vmap(lambda s: ocp.Trap().step(PROBLEM.initial, 1.7, s))(times)
    assert trajectory.states == pytest.approx(np.asarray(states), abs=1e-11)
    assert trajectory.costs == pytest.approx(np.asarray(heat), abs=1e-11)


def test_gradients_of_the_final_state_and_work_hold_at_zero_and_critical_stiffness():
    @jax.jit
    def outcome(x):
        protocol = ocp.Protocol.steps(jnp.array([0.0, x["switch"], 2.0, 2.5]), x["k"])
        trajectory = ocp.integrate(PROBLEM, protocol)
        u1, _, u3 = final = trajectory.states[-1]
        return {"state": final, "work": trajectory.costs[-1] + (1.4 * u1 + u3) / 2 - 1}

    check = ocp.check_gradients(outcome, {"k": np.array([0, 0.25, 2]), "switch": 0.7}, show=False)
    assert check.passed, check
