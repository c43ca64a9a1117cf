"""What physics demands of any optimum, on seeded random problems."""

import numpy as np
import pytest
from scipy.integrate import quad

import direct_methods
import ocp
import pmp

SLACK = 1e-8


def best(*numbers):
    problem = (ocp.minimal_work if len(numbers) == 5 else ocp.minimal_time)(*numbers)
    return ocp.cross_check(problem, direct_methods.InteriorPoint(), pmp.Shooting()).solution


@pytest.mark.parametrize("seed", range(6))
def test_more_time_or_wider_bounds_never_cost_more(seed):
    rng = np.random.default_rng(seed)
    k_i = 10 ** rng.uniform(-0.3, 1.3)
    k_f = k_i * rng.uniform(1.2, 2.5) ** (-1) ** seed
    narrow = min(k_i, k_f) * rng.uniform(0.2, 0.5), max(k_i, k_f) * rng.uniform(1.5, 2.5)
    wide = narrow[0] / 2, narrow[1] * 1.5

    least = best(k_i, k_f, *narrow).cost
    assert best(k_i, k_f, *wide).cost <= least + SLACK
    assert least >= np.log(k_f / k_i) / 2

    duration = least * rng.uniform(1.05, 2)
    work = best(k_i, k_f, *narrow, duration).cost
    for easier in (best(k_i, k_f, *narrow, 1.3 * duration), best(k_i, k_f, *wide, duration)):
        assert np.log(k_f / k_i) / 2 <= easier.cost <= work + SLACK


def test_no_bounds_make_a_compression_quicker_than_half_the_log():
    assert np.log(5) / 2 < best(1, 5, -100, 200).cost < 1.5


@pytest.mark.parametrize(("k_i", "k_f"), [(1, 1.4), (3, 1.5)])
def test_slow_protocols_approach_the_dissipation_length(k_i, k_f):
    length = quad(lambda k: np.sqrt(1 + 1 / k) / (2 * k), k_i, k_f)[0]
    errors = [
        abs((best(k_i, k_f, 0, 4, s).cost - np.log(k_f / k_i) / 2) * s / length**2 - 1)
        for s in (10, 40)
    ]
    assert errors[1] < min(errors[0] / 3, 0.03)
