"""What all commands share: their output, their progress and their exit codes.

Like every module of this package, it imports JAX only once a command runs.
"""

import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, NoReturn

import typer

SOLVED, NOT_SOLVED, BAD_INPUT, TOO_SHORT = 0, 1, 2, 3

JsonFlag = Annotated[
    bool, typer.Option("--json", help="Print one JSON object in place of the summary.")
]
IndependentFlag = Annotated[
    bool, typer.Option("--independent", help="Start shooting alone, not from the direct answer.")
]
DeviceOption = Annotated[
    str | None, typer.Option("--device", metavar="NAME", help="Such as cpu, gpu or gpu:1.")
]


def exit_code(status: str) -> int:
    return {"solved": SOLVED, "infeasible": TOO_SHORT, "bad_input": BAD_INPUT}.get(
        status, NOT_SOLVED
    )


def emit(data: Mapping[str, Any], lines: Iterable[str], as_json: bool) -> None:
    """Print a command's result on standard output: `data` as strict JSON, or else `lines`."""
    from ocp.runtime.atomic import json_text

    typer.echo(json_text(data) if as_json else "\n".join(lines) + "\n", nl=False)


def table(rows: Iterable[tuple[str, str]]) -> list[str]:
    """Labels and values as aligned lines."""
    rows = list(rows)
    width = max(len(label) for label, _ in rows)
    return [f"{label:<{width}}  {value}" for label, value in rows]


def note(message: str) -> None:
    """Tell the user something on standard error."""
    from ocp.runtime.text import printable

    typer.echo("\n".join(printable(line) for line in message.split("\n")), err=True)


@contextmanager
def reported_errors(as_json: bool) -> Iterator[None]:
    """Wrap a command's body, to turn the errors that users can cause into a message and an exit
    code. With `as_json` the message is also the command's JSON object."""
    from ocp.runtime.errors import InputError, SolveError

    def stop(status: str, message: str, code: int) -> NoReturn:
        note(f"Error: {message}")
        if as_json:
            emit({"status": status, "error": message}, (), as_json)
        raise typer.Exit(code)

    try:
        yield
    except InputError as error:
        stop("bad_input", str(error), BAD_INPUT)
    except SolveError as error:
        status = "not_converged" if error.solution is None else error.solution.status.name
        stop(status, str(error), exit_code(status) or NOT_SOLVED)
    except BrokenPipeError:
        raise
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        stop("bad_input", f"{where}{error.strerror or error}", BAD_INPUT)


class Progress:
    """Progress on standard error: a live bar on a terminal, and a few plain lines elsewhere.

    with Progress("Simulating", total=traces) as progress:
        progress.advance(1000)       # or progress.update(done, total), or progress.stage("name")
    """

    def __init__(self, description: str, total: int | None = None) -> None:
        self._description, self._total, self._done = description, total, 0
        self._tenths = 0
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        if sys.stderr.isatty():
            from rich import console, progress

            self._bar = progress.Progress(
                progress.SpinnerColumn(),
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TaskProgressColumn("{task.completed}/{task.total}"),
                progress.TimeElapsedColumn(),
                console=console.Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            self._task = self._bar.add_task(self._description, total=self._total)
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def stage(self, name: str) -> None:
        """Name the step that is starting."""
        if self._bar is not None:
            self._bar.update(self._task, description=f"{self._description}: {name}")
        else:
            note(f"{self._description}: {name}")

    def advance(self, count: int = 1) -> None:
        self.update(self._done + count, self._total)

    def update(self, done: int, total: int | None) -> None:
        self._done, self._total = done, total
        if self._bar is not None:
            self._bar.update(self._task, completed=done, total=total)
        elif total and 10 * done // total > self._tenths:
            self._tenths = 10 * done // total
            note(f"{self._description}: {done}/{total}")
