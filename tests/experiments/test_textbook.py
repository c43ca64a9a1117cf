import pytest

import direct_methods
import ocp
import pmp
from experiments import textbook

DIRECT = direct_methods.InteriorPoint(200, starts=1)


@pytest.mark.parametrize(
    ("build", "cost", "tolerance", "arcs", "switches"),
    [
        (textbook.catalyst_mixing, -0.04805568586, 1e-10, "+S-", [0.136299035, 0.725230108]),
        (textbook.goddard_rocket, -1.01283, 1e-5, "+S-", None),
        (textbook.double_integrator, 2, 1e-10, "+-", [1]),
    ],
)
def test_both_solvers_give_the_optimum(build, cost, tolerance, arcs, switches):
    problem = build()
    rough = ocp.solve(problem, DIRECT)
    exact = ocp.solve(problem, pmp.Shooting(128), rough)
    assert rough.cost == pytest.approx(cost, abs=1e-5)
    assert exact.cost == pytest.approx(cost, abs=tolerance)
    assert exact.arcs == arcs
    assert switches is None or exact.switching_times == pytest.approx(switches, abs=1e-8)


def test_fuller_is_solved_directly_and_refused_by_shooting():
    problem = textbook.fuller()
    solution = ocp.solve(problem, DIRECT)
    assert solution.cost == pytest.approx(0.26839, abs=2e-5)
    with pytest.raises(ocp.InputError, match="chatters"):
        ocp.solve(problem, pmp.Shooting(), solution)
