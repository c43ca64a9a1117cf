import numpy as np
import pytest

import direct_methods
import ocp
import pmp

IDEAL = 0.192540237


def checked(lag):
    problem = ocp.minimal_work(1, 1.4, 0, 2, 3, system=ocp.LaggedTrap(lag))
    return ocp.cross_check(problem, direct_methods.InteriorPoint(), pmp.Shooting())


def test_the_lag_is_checked_by_refinement_and_k_ends_at_its_target():
    report = checked(0.1)
    assert report.mode == "refinement"
    assert "Shooting does not apply" in report.message
    problem, protocol = report.solution.problem, report.solution.protocol
    final = ocp.integrate(problem, protocol).states[-1]
    assert final == pytest.approx([1 / 1.4, 0, 1, 1.4], abs=1e-6)
    assert protocol.values.min() >= 0 and protocol.values.max() <= 2


def test_the_cost_falls_to_the_ideal_one_with_the_lag():
    excess = np.array([checked(lag).solution.cost for lag in (0.1, 0.03, 0.01)]) - IDEAL
    assert (excess > 0).all()
    assert (excess[1:] < 0.4 * excess[:-1]).all()


@pytest.mark.parametrize("lag", [0, -1, np.nan])
def test_a_bad_lag_is_named(lag):
    with pytest.raises(ocp.InputError, match="response_time"):
        ocp.LaggedTrap(lag)
