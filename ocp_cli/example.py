"""`ocp example`: the example problem files, which are installed with the package."""

from importlib import resources
from typing import Annotated

import typer

from ocp_cli import common


def example(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Leave it out for the list.")
    ] = None,
) -> None:
    """List the example problem files, or print one: ocp example experiment > trap.toml"""
    files = (resources.files("ocp_cli") / "examples").iterdir()
    texts = {
        file.name.removesuffix(".toml"): file.read_bytes()
        for file in sorted(files, key=lambda file: file.name)
        if file.name.endswith(".toml")
    }
    if name is None:
        titles = (
            (each, text.decode().splitlines()[0].lstrip("# ")) for each, text in texts.items()
        )
        typer.echo("\n".join(common.table(titles)))
    elif (text := texts.get(name.lower().removesuffix(".toml").replace("-", "_"))) is not None:
        typer.echo(text, nl=False)  # As bytes, so that the file is UTF-8 whatever the console is.
    else:
        common.note(f"Error: There is no example {name!r}. Choose from {', '.join(texts)}.")
        raise typer.Exit(common.BAD_INPUT)
