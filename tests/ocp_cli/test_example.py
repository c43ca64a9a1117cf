from importlib import metadata
from pathlib import Path

from typer.testing import CliRunner

from ocp_cli.main import app

EXAMPLES = Path(__file__).parents[2] / "experiments" / "examples"


def run(*arguments):
    return CliRunner().invoke(app, list(arguments))


def test_every_example_is_listed_and_printed_whole():
    names = [line.split()[0] for line in run("example").stdout.splitlines()]
    assert sorted(names) == sorted(path.stem for path in EXAMPLES.glob("*.toml"))
    assert run("example", "real-trap").stdout_bytes == (EXAMPLES / "real_trap.toml").read_bytes()
    unknown = run("example", "../solve")
    assert unknown.exit_code == 2 and "Choose from bead" in unknown.stderr


def test_the_version():
    assert run("--version").stdout.split() == ["levitated-ocp", metadata.version("levitated-ocp")]
