"""Programs written for a release keep working. COMMIT.txt lists what that release offered."""

import dataclasses
import functools
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import ocp
from ocp_cli.main import app

LINES = sorted(
    {line for path in Path(__file__).parent.glob("*.txt") for line in path.read_text().splitlines()}
)
IMPORTS = [line for line in LINES if line.startswith("from ")]


def resolved(path):
    package = "ocp.lab" if path.startswith("ocp.lab.") or path == "ocp.lab" else path.split(".")[0]
    names = path.removeprefix(package).split(".")[1:]
    return functools.reduce(getattr, names, importlib.import_module(package))


def has_name(path):
    owner, _, name = path.rpartition(".")
    found = resolved(owner)
    fields = dataclasses.fields(found) if dataclasses.is_dataclass(found) else ()
    return hasattr(found, name) or name in (field.name for field in fields)


def has_parameter(line):
    path, place, name, optional = re.fullmatch(
        r"(.*)\((?:(\d+): )?(\w+)(?:=|( optional))?\)", line
    ).groups()
    parameters = inspect.signature(resolved(path)).parameters
    if name not in parameters:
        return False
    if place:
        keyword_only = parameters[name].kind is inspect.Parameter.KEYWORD_ONLY
        return list(parameters).index(name) == int(place) and not keyword_only
    return not optional or parameters[name].default is not inspect.Parameter.empty


def test_no_name_or_parameter_is_withdrawn():
    names = [line for line in LINES if not line.startswith(("from ", "$"))]
    assert len(names) > 500
    assert [x for x in names if not (has_parameter if "(" in x else has_name)(x)] == []


def test_no_command_or_flag_is_withdrawn():
    offered = {
        f"$ ocp {name} {flag}".strip()
        for name, command in typer.main.get_command(app).commands.items()
        for flag in ["", *(flag for parameter in command.params for flag in parameter.opts)]
    }
    assert [line for line in LINES if line.startswith("$") and line not in offered] == []


def test_old_imports_work_as_the_first_line_of_a_program():
    program = "\n".join(["from ocp.systems.trap import Trap", *IMPORTS])
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("name", ["solve", "cross_check", "plot", "thermodynamics"])
def test_an_old_module_does_not_hide_the_function_of_its_name(name):
    found = {}
    exec(f"from ocp.{name} import {name}", found)
    assert inspect.isfunction(found[name]) and found[name] is getattr(ocp, name)
