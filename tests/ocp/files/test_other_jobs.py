import numpy as np
import pytest

import ocp
from ocp.files.problem_keys import problem_of
from ocp.files.solution_file import describe, described_problem
from ocp.sweeps.cases import gather, take

BASE = {
    "particle.mass": "2.4e-18 kg",
    "bath.temperature": "290 K",
    "bath.damping": "4.4 kHz",
    "trap.initial": "170 kHz",
    "trap.final": "85 kHz",
    "trap.min": "0",
    "trap.max": "170 kHz",
}
WARM = {"bath.min_temperature": "145 K", "bath.max_temperature": "580 K"}
UNDAMPED = {"bath.damping": "0 Hz", "protocol.end": "stationary"}


def read(changes):
    return problem_of({name: x for name, x in (BASE | changes).items() if x is not None})


def test_without_damping_time_is_counted_in_the_initial_traps_radians():
    problem, laboratory = read(UNDAMPED | {"bath.recoil_heating": "29 K/ms"})
    omega = 2 * np.pi * 170e3
    assert (problem.k_i, problem.k_f) == pytest.approx((1, 0.25))
    assert laboratory.to(1.0, "s") == pytest.approx(1 / omega)
    assert describe(problem)["recoil"] == pytest.approx(100 / omega)
    assert laboratory.as_dict()["damping"] == 0
    assert ocp.Laboratory.from_dict(laboratory.as_dict()) == laboratory
    made = ocp.Laboratory.undamped(mass="2.4e-18 kg", temperature="290 K", trap="170 kHz")
    assert made == laboratory


def test_recoil_raises_the_temperature_at_rest_by_its_rate_over_the_damping():
    problem, _ = read({"bath.recoil_heating": "1e6 K/s"})
    assert 290 * (problem.initial[2] - 1) == pytest.approx(1e6 / (2 * np.pi * 4400))


@pytest.mark.parametrize(
    "changes",
    [
        UNDAMPED,
        WARM | {"bath.final_temperature": "400 K", "trap.response_time": "0.2 us"},
        WARM | {"bath.final_temperature": "400 K", **dict.fromkeys(list(BASE)[4:])},
        WARM | {"tolerance.frequency": "1 %", "tolerance.miss": 0.01},
        WARM | {"protocol.objective": "Power", "trap.initial": None, "trap.final": None},
        WARM | {"protocol.objective": "power", "bath.temperature": None},
        {"protocol.objective": "narrowest", "protocol.duration": "5 us", "trap.final": None},
    ],
)
def test_every_job_is_stated_in_the_files_whole(changes):
    described = describe(read(changes)[0])
    assert describe(described_problem(described)) == described


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"bath.damping": 0}, 'end = "stationary"'),
        (UNDAMPED | {"trap.model": "overdamped"}, "inertia is all"),
        ({"bath.min_temperature": "300 K"}, r"min_temperature \(300 K\) must be from 0 to under"),
        (WARM | {"bath.final_temperature": "600 K"}, "must lie from 145 K to 580 K"),
        ({"bath.recoil_heating": "-1 K/s"}, "must not be negative"),
        ({"protocol.objective": "widest"}, "needs a duration"),
        ({"protocol.objective": "time", "protocol.duration": "1 us"}, "finds the duration"),
        ({"protocol.objective": "wide"}, "must be one of"),
        (WARM | {"trap.max": None}, "trap.max is missing"),
    ],
)
def test_a_fault_is_named(changes, reason):
    with pytest.raises(ocp.InputError, match=reason):
        read(changes)


def test_a_table_of_scaled_cases_leaves_empty_what_a_job_does_not_need(tmp_path):
    (path := tmp_path / "cases.csv").write_text(
        "name,k_i,k_f,k_min,k_max,duration,objective,theta_max,scaled.damping\n"
        "a,1,,0,2,3,widest,,0\nb,,,1,2,,power,2,\nc,1,,0,2,3,,,\nd,1,1.4,0,2,3,,,\n"
        "e,nan,,0,2,3,widest,,\n"
    )
    cases = gather(path)
    found = {int(x.rows[0]): take(x.problems, 0).objective for x in cases.groups}
    assert found == {0: "widest", 1: "power", 3: "work"}
    assert cases.rejected == {2: "Line 4: k_f is empty.", 4: "k_i must be finite, got nan."}
