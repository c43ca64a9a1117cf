"""Several controls, and controls in which H is concave."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import direct_methods
import ocp
import pmp
from experiments import textbook
from experiments.suite import known, processes
from experiments.suite.ours import problem_of

ROUGH = direct_methods.InteriorPoint(100, starts=1)


def shot(problem):
    return ocp.solve(problem, pmp.Shooting(), ocp.solve(problem, ROUGH, throw=False))


def test_twelve_states_and_two_controls_give_the_riccati_solution():
    rng = np.random.default_rng(0)
    a, b, start = rng.normal(size=(12, 12)) / 4, rng.normal(size=(12, 2)), rng.normal(size=12)
    problem = ocp.control_problem(
        lambda x, u: a @ x + b @ u,
        running_cost=lambda x, u: (x @ x + u @ u) / 2,
        initial=start,
        lower=[-np.inf] * 2,
        duration=1,
    )
    flow = expm(np.block([[a, b @ b.T], [np.eye(12), -a.T]]))
    riccati = np.linalg.solve(flow[12:, 12:], flow[12:, :12])
    solution = shot(problem)
    assert solution.cost == pytest.approx(start @ riccati @ start / 2, rel=1e-9)
    assert solution.protocol(0.0) == pytest.approx(-b.T @ riccati @ start, rel=1e-8)


def test_van_der_pol_from_shootings_own_start_and_from_a_protocol():
    problem = problem_of(processes.vanderpol(jnp))
    for guess in (None, ocp.Protocol.steps([0, 2], [[0.3]])):
        assert ocp.solve(problem, pmp.Shooting(), guess).cost == pytest.approx(1.0478069, abs=1e-7)


def test_the_overdamped_trap_gives_schmiedl_and_seiferts_work():
    assert shot(textbook.overdamped_free_end()).cost == pytest.approx(0.40291836, abs=1e-8)


def test_two_bang_controls():
    solution = shot(problem_of(known.least_fuel(jnp)))
    assert solution.cost == pytest.approx(3 - 5**0.5, rel=1e-10)
    assert solution.protocol(np.array([0.1, 1.5, 2.9])).tolist() == [[1, 0], [0, 0], [0, 1]]


def test_a_singular_control_beside_a_curved_one_that_meets_its_bound():
    """Catalyst mixing, and apart from it ∫ v² / 2 − 2 t v with v ≤ 1, whose optimum is −7/12."""
    catalyst = textbook.catalyst_mixing().system
    problem = ocp.control_problem(
        lambda t, x, u: catalyst.dynamics(x, u[0]),
        running_cost=lambda t, x, u: u[1] ** 2 / 2 - 2 * t * u[1],
        terminal_cost=catalyst.terminal_cost,
        initial=[1, 0],
        lower=[0, -np.inf],
        upper=[1, 1],
        duration=1,
        timed=True,
    )
    solution = shot(problem)
    assert (solution.arcs, solution.cost) == (
        "+S-",
        pytest.approx(-0.04805568586 - 7 / 12, abs=1e-10),
    )
    assert solution.protocol(np.array([0.2, 0.7]))[:, 1] == pytest.approx([0.4, 1])


def test_two_controls_that_switch_together():
    problem = ocp.control_problem(
        lambda x, u: jnp.array([x[1], u[0] + u[1]]),
        initial=[0, 0],
        target=[2, 0],
        lower=[-1, -1],
        upper=[1, 1],
        least_time=True,
    )
    solution = shot(problem)
    assert solution.cost == pytest.approx(2, rel=1e-10)
    assert (np.diff(solution.protocol.edges) >= 0).all()


def test_a_control_in_which_h_is_convex_leaps_where_its_bounds_are_worth_the_same():
    """∫ 2 t u − u² is least with u = 1 until t = 1/2, though ∂H/∂u vanishes at neither bound."""
    problem = ocp.control_problem(
        lambda t, x, u: jnp.array([u]),
        running_cost=lambda t, x, u: 2 * t * u - u**2,
        initial=[0.0],
        lower=0,
        upper=1,
        duration=1,
        timed=True,
    )
    solution = ocp.solve(problem, pmp.Shooting(), ocp.Protocol.steps([0, 0.45, 1], [1.0, 0.0]))
    assert solution.cost == pytest.approx(-0.25, rel=1e-10)
