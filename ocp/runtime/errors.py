"""The errors that users are meant to see."""

from typing import Any


class InputError(ValueError):
    """Bad input, or a request past a stated limit. The message names the cause."""


class SolveError(RuntimeError):
    """A solve ended with a status other than `solved`. It holds the `Solution` reached."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution
