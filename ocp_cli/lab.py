"""The commands that take a protocol to the laboratory and back."""

import typer

from ocp_cli.lab_measure import analyse, calibrate, info, spectrum
from ocp_cli.lab_prepare import export, simulate


def register(app: typer.Typer) -> None:
    for command in (info, spectrum, export, simulate, calibrate, analyse):
        app.command()(command)
