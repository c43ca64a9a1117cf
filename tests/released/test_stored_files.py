"""What a release stored still opens, whole. COMMIT.zip holds files that it wrote."""

import csv
import json
import zipfile
from pathlib import Path

import jax.numpy as jnp
import pytest

import direct_methods
import ocp
import pmp
from ocp import lab


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.zip")), ids=lambda path: path.stem)
def stored(request, tmp_path):
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall(tmp_path)
    return tmp_path


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", ["experiment", "lag", "scaled", "sweep/slow", "sweep/fastest"])
def test_a_result_folder_gives_back_every_number_and_still_lands(stored, name):
    solution, numbers = ocp.load(stored / name), read_json(stored / name / "solution.json")
    summary, protocol = read_json(stored / name / "summary.json"), solution.protocol
    assert (solution.status.name, solution.arcs) == (summary["status"], summary["arcs"])
    for field in ("cost", "hamiltonian", "states", "costates", "kinds", "junctions"):
        assert getattr(solution, field).tolist() == numbers[field]
    assert [protocol.edges.tolist(), protocol.values.tolist()] == [
        numbers["edges"],
        numbers["values"],
    ]
    assert solution.evidence == numbers["evidence"]
    assert (solution.laboratory and vars(solution.laboratory)) == numbers["laboratory"]
    assert ocp.thermodynamics(solution.problem, protocol).miss[-1] < 1e-6


@pytest.mark.parametrize("stored", [Path(__file__).parent / "f976f69.zip"], indirect=True)
@pytest.mark.parametrize(
    "name", ["bead", "heated", "widest", "undamped", "engine", "tolerance", "wall"]
)
def test_a_folder_of_another_job_or_system_gives_back_every_number(stored, name):
    wall = ocp.control_problem(
        lambda x, force: jnp.array([x[1], force]),
        running_cost=lambda x, force: force**2 / 2,
        initial=[0, 1],
        target=[0, -1],
        duration=1,
        state_upper=[1 / 9, jnp.inf],
    )
    solution = ocp.load(stored / name, wall if name == "wall" else None)
    numbers = read_json(stored / name / "solution.json")
    assert solution.status.solved and solution.evidence == numbers["evidence"]
    for field in ("cost", "hamiltonian", "states", "costates", "kinds", "junctions"):
        assert getattr(solution, field).tolist() == numbers[field]
    assert solution.protocol.values.tolist() == numbers["values"]
    multipliers = {name: rows.tolist() for name, rows in solution.multipliers.items()}
    assert multipliers == numbers.get("multipliers", {})


def test_a_stored_solution_is_a_guess_for_shooting(stored):
    saved = ocp.load(stored / "scaled")
    assert ocp.solve(saved.problem, pmp.Shooting(), saved).cost == pytest.approx(saved.cost, 1e-9)


def test_a_certificate_still_proves_its_bound(stored):
    solution = ocp.load(stored / "scaled")
    certificate = ocp.verify_certificate(stored / "scaled", solution)
    assert certificate.lower_bound == read_json(stored / "scaled/certificate.json")["lower_bound"]


def test_a_sweep_runs_again_in_its_folder_and_gives_its_rows(stored):
    with (stored / "sweep" / "results.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    solvers = direct_methods.InteriorPoint(), pmp.Shooting()
    again = ocp.sweep(stored / "cases.csv", *solvers, folder=stored / "sweep", protocols=True)
    assert list(again.arcs) == [row["arcs"] for row in rows]
    assert again.cost == pytest.approx([float(row["cost"]) for row in rows], rel=1e-9)


@pytest.mark.parametrize("name", ["wave.csv", "keysight.arb"])
def test_a_waveform_plays_what_its_settings_say(stored, name):
    saved, settings = ocp.load(stored / "experiment"), read_json(stored / f"{name}.json")
    protocol = lab.read_waveform(stored / name, saved.problem, saved.laboratory.damping)
    books, code = ocp.thermodynamics(saved.problem, protocol), 2.0 ** -settings["bits"]
    assert books.work[-1] == pytest.approx(settings["work"], abs=code)
    assert books.miss[-1] == pytest.approx(settings["miss"], abs=code)


def test_a_calibration_keeps_every_value(stored):
    lab.Calibration.load(stored / "scales.json").save(stored / "again.json")
    again, first = read_json(stored / "again.json"), read_json(stored / "scales.json")
    assert all(again[name] == value for name, value in first.items() if name != "format_version")


def test_traces_give_their_calibration_again(stored):
    saved, scales = ocp.load(stored / "experiment"), read_json(stored / "scales.json")
    ratio = float(saved.problem.k_f / saved.problem.k_i)
    found = lab.calibrate(lab.read_trace(stored / "step.h5"), ratio)
    assert abs(found.frequency.value - scales["frequency_hz"]) < 3 * scales["frequency_hz_error"]
    assert abs(found.frequency.value - 170e3) < 3 * found.frequency.error < 1e3  # as simulated
