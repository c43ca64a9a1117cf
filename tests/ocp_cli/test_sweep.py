import csv
import json
import socket

import pytest
from typer.testing import CliRunner

import ocp
from ocp.sweeps import workers
from ocp_cli.main import app

CASES = """Scan;;;;;
Name;k_i;k_f;k_min;k_max;Duration
work;1;1,4;0;2;3
../time;1;1,4;0;2;
=1+1;1;lots;0;2;3
short;1;1,4;0;2;1
"""


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    monkeypatch.setattr(ocp, "enable_cache", lambda: None)

    def run(text, *flags):
        (tmp_path / "cases.csv").write_text(text, "utf-16")
        arguments = ["sweep", str(tmp_path / "cases.csv"), "--out", str(tmp_path / "out"), *flags]
        return CliRunner().invoke(app, arguments, catch_exceptions=False)

    return run


def rows(tmp_path):
    with (tmp_path / "out" / "results.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_one_status_a_row(sweep, tmp_path):
    result = sweep(CASES, "--protocols", "--json")
    assert result.exit_code == 2 and "k_f is 'lots'" in result.stderr
    assert json.loads(result.stdout)["statuses"] == {"solved": 2, "bad_input": 1, "infeasible": 1}
    work, time, bad, short = rows(tmp_path)
    assert list(work)[:6] == ["name", "status", "cost", "duration", "work", "arcs"]
    assert (work["arcs"], time["arcs"], bad["name"]) == ("+S+", "+-+", "'=1+1")
    costs = [float(work["cost"]), float(time["cost"])]
    assert costs == pytest.approx([0.192540237, 1.5346931824], abs=1e-9)
    assert float(time["work"]) > float(work["work"]) and "1.53469" in short["message"]
    assert ocp.load(tmp_path / "out" / time["folder"]).cost == costs[1]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cases.csv", "out"]

    result = sweep(CASES.replace("2;3\n../", "2;1\n../").replace("lots", "1,4"), "--protocols")
    assert result.exit_code == 3 and rows(tmp_path)[0]["status"] == "infeasible"
    assert [path.name for path in (tmp_path / "out" / "work").iterdir()] == ["summary.json"]


def test_the_fast_route_says_that_it_is_not_checked(sweep, tmp_path):
    result = sweep("name,k_i,k_f,k_min,k_max,duration\na,1,1.4,0,2,3\nb,1,1.4,0,2,2.3\n", "--fast")
    assert result.exit_code == 0 and "not cross-checked" in result.stdout
    costs = [float(row["cost"]) for row in rows(tmp_path)]
    assert costs == pytest.approx([0.192540237, 0.2051141611], abs=1e-5)


@pytest.mark.parametrize(
    ("text", "flags", "complaint"),
    [
        ("a,b\n1,2\n", [], "no header"),
        (CASES, ["--intervals=50"], "--fast"),
        (CASES, ["--fast", "--intervals=0"], "intervals"),
        (CASES, ["--fast", "--independent"], "one solver"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(sweep, tmp_path, text, flags, complaint):
    result = sweep(text, *flags)
    assert result.exit_code == 2 and complaint in result.stderr
    assert not (tmp_path / "out").exists()


def test_a_scheduler_that_does_not_answer_is_named(sweep, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        result = sweep(CASES, "--scheduler", address)
    assert result.exit_code == 2 and address in result.stderr
    assert not (tmp_path / "out").exists()
