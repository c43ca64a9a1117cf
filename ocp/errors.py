"""The errors that users are meant to see."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ocp.solution import Solution


class InputError(ValueError):
    """Bad input, or a request past a stated limit. The message names the cause."""


class SolveError(RuntimeError):
    """A solve ended with a status other than `solved`. `solution` holds what was reached."""

    def __init__(self, message: str, solution: "Solution | None" = None) -> None:
        super().__init__(message)
        self.solution = solution
