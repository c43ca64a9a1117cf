import json
import shutil

import pytest
from typer.testing import CliRunner

import ocp
from ocp_cli.main import app

STIFFNESSES = ["--k-i=1", "--k-f=1.4", "--k-min=0", "--k-max=2"]


def run(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ocp, "enable_cache", lambda: None)
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def edit(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


@pytest.fixture(scope="module")
def certified(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certified")
    assert run("solve", *STIFFNESSES, "--duration=3", "--out", folder).exit_code == 0
    return folder, run("certify", folder, "--json")


@pytest.fixture
def folder(certified, tmp_path):
    return shutil.copytree(certified[0], tmp_path / "copy")


def test_json_has_the_bound_the_cost_and_the_gap(certified):
    folder, result = certified
    found = json.loads(result.stdout)
    assert (result.exit_code, found["status"]) == (0, "closed") and "Certifying" in result.stderr
    assert found["cost"] == pytest.approx(0.192540237, abs=1e-8)
    assert 0 < found["gap"] == found["cost"] - found["lower_bound"] < 1e-4
    saved = json.loads((folder / "certificate.json").read_text())
    assert saved["lower_bound"] == found["lower_bound"]


def test_verify_says_whether_the_gap_is_open(folder):
    closed, tight = (run("certify", folder, "--verify", *x) for x in ([], ["--tolerance=1e-9"]))
    assert closed.exit_code == tight.exit_code == 0
    assert "of the global optimum" in closed.stdout and "0.192540237" in closed.stdout
    assert "gap stays open" in tight.stdout and "optimum" not in tight.stdout


def test_a_changed_certificate_is_rejected_and_then_replaced(folder):
    edit(folder / "certificate.json", lower_bound=0.19254)
    result = run("certify", folder, "--verify", "--json")
    assert result.exit_code == 1 and "rejected" in result.stderr
    assert json.loads(result.stdout).keys() == {"status", "error"}
    assert run("certify", folder, "--tolerance=0.01").exit_code == 0
    assert run("certify", folder, "--verify").exit_code == 0


def test_a_stronger_certificate_is_kept(folder):
    before = (folder / "certificate.json").read_bytes()
    assert run("certify", folder, "--tolerance=0.1").exit_code == 0
    assert (folder / "certificate.json").read_bytes() == before


def test_a_result_without_a_protocol_is_proved_too_short(folder):
    problem = json.loads((folder / "summary.json").read_text())["problem"] | {"duration": 1.0}
    edit(folder / "summary.json", problem=problem, status="infeasible", cost=None)
    (folder / "solution.json").unlink()
    assert "it is for duration = 3.0, not 1.0" in run("certify", folder, "--verify").stderr
    result = run("certify", folder, "--json")
    found = json.loads(result.stdout)
    assert (result.exit_code, found["status"], found["lower_bound"]) == (3, "infeasible", None)


def test_bad_input_names_its_cause(folder):
    def complaint(*arguments):
        result = run("certify", *arguments)
        assert result.exit_code == 2
        return result.stderr

    assert "not a folder" in complaint(folder / "absent")
    assert "effort must be" in complaint(folder, "--effort=9")
    (folder / "certificate.json").unlink()
    assert "has no certificate.json" in complaint(folder, "--verify")
    edit(folder / "summary.json", cost=0.1)
    assert "differ in their problem or cost" in complaint(folder)
    (folder / "solution.json").unlink()
    edit(folder / "summary.json", cost=None, problem={"system": "lagged"})
    assert "plain trap alone" in complaint(folder)
    edit(folder / "summary.json", problem=None)
    assert "does not state the problem" in complaint(folder)
