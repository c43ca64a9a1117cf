import json
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import ocp
from ocp_cli.main import app

EXAMPLES = Path(__file__).parents[2] / "experiments" / "examples"
NUMBERS = {"--k-i": 1, "--k-f": 1.4, "--k-min": 0, "--k-max": 2, "--duration": 3}


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setattr(ocp, "enable_cache", lambda: None)


def solve(*arguments, numbers=None):
    flags = [f"{flag}={value}" for flag, value in (numbers or {}).items() if value is not None]
    return CliRunner().invoke(app, ["solve", *map(str, arguments), *flags], catch_exceptions=False)


def command(*arguments, before=""):
    script = f"{before}\nfrom ocp_cli.main import main\nmain()"
    return subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True
    )


def test_the_experiment_and_then_a_duration_that_is_too_short(tmp_path):
    out = tmp_path / "out"
    result = solve(EXAMPLES / "experiment.toml", "--out", out)
    assert result.exit_code == 0 and "Solving" in result.stderr and "Solving" not in result.stdout
    for expected in ("-0.15575 kT", "12.60 µs", "-+S-", "solvers agree", "Work saved"):
        assert expected in result.stdout
    saved = {path.name: path.read_bytes() for path in out.iterdir()}
    assert sorted(saved) == ["protocol.csv", "protocol.png", "solution.json", "summary.json"]

    short = tmp_path / "short.toml"
    short.write_bytes((EXAMPLES / "experiment.toml").read_bytes().replace(b"12.6 us", b"6 us"))
    result = solve(short, "--out", out)
    assert result.exit_code == 3 and "6.660 µs" in result.stdout and "6.6597" in result.stderr
    assert {path.name: path.read_bytes() for path in out.iterdir()} == saved


def test_minimal_time_as_json():
    result = solve(EXAMPLES / "experiment_time.toml", "--json")
    summary = json.loads(result.stdout)
    assert (result.exit_code, summary["arcs"]) == (0, "-+-")
    assert summary["duration_seconds"] == pytest.approx(6.660e-6, abs=5e-10)


@pytest.mark.parametrize("duration", [None, 3])
def test_equal_ends_cost_nothing(tmp_path, duration):
    numbers = NUMBERS | {"--k-f": 1, "--duration": duration}
    assert solve("--out", tmp_path, numbers=numbers).exit_code == 0
    assert ocp.load(tmp_path).cost == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"--k-i": "nan"}, "k_i"),
        ({"--k-i": 0}, "k_i"),
        ({"--k-f": 3}, "k_f"),
        ({"--k-min": 5}, "k_min"),
        ({"--duration": -1}, "duration"),
        ({"--response-time": 0}, "response_time"),
        ({"--k-max": None}, "--k-max"),
        ({"--device": "abacus"}, "abacus"),
    ],
)
def test_bad_input_exits_2_and_names_the_field(tmp_path, change, named):
    result = solve("--out", tmp_path / "out", "--json", numbers=NUMBERS | change)
    assert result.exit_code == 2 and named in result.stderr
    assert json.loads(result.stdout)["status"] == "bad_input"
    assert not (tmp_path / "out").exists()


def test_a_file_and_flags_together_or_a_file_as_the_folder_are_refused():
    example = EXAMPLES / "experiment.toml"
    for arguments, complaint in (
        ("--duration=3", "leave out"),
        (f"--out={example}", "not a folder"),
    ):
        result = solve(example, arguments)
        assert result.exit_code == 2 and complaint in result.stderr


def test_help_needs_no_jax_or_numpy():
    blocked = "import sys; sys.modules['jax'] = sys.modules['numpy'] = None"
    for arguments in ([], ["solve"], ["sweep"]):
        result = command(*arguments, "--help", before=blocked)
        assert result.returncode == 0 and "Usage" in result.stdout


def test_a_usage_error_is_json_too():
    result = command("solve", "--k-i", "one", "--json")
    assert result.returncode == 2 and "--k-i" in json.loads(result.stdout)["error"]
