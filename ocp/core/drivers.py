"""Which driver runs a solver's iteration: Python around the model's kernels, or XLA.

Python needs only the kernels, which compile in a second or two and serve every mesh. A whole
solver takes several times as long to compile, for each size of mesh, and then takes a quarter of
the time for an iteration on a small one. That pays only where one program serves many problems.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar

import jax
import numpy as np

from ocp.core.chart import Charted
from ocp.core.problem import Problem, has_exact_step
from ocp.core.user_system import Clocked, FunctionSystem
from ocp.runtime.arrays import is_key, is_traced
from ocp.runtime.compilation import compiled
from ocp.runtime.settings import own_settings

R = TypeVar("R")
_SMALL = 256  # cells or segments, past which the kernels' own work hides Python's
_one_off = False


@contextmanager
def one_off() -> Iterator[None]:
    """For a process that solves one problem and ends, so that no whole solver could pay."""
    global _one_off
    before, _one_off = _one_off, True
    try:
        yield
    finally:
        _one_off = before


def is_reused(problem: Problem, size: int) -> bool:
    """Whether to compile a whole solver: for a small mesh, and a built-in system with an exact step
    and one boxed control, of which users solve thousands that differ only in their numbers."""
    own = isinstance(problem.system, FunctionSystem | Clocked) or isinstance(problem, Charted)
    simple = problem.side_conditions.is_plain and np.ndim(problem.lower) == 0
    return size <= _SMALL and simple and has_exact_step(problem) and not (own or _one_off)


def driven(size_of: Callable[..., int]) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """For a solver that takes a problem first and runs under either driver. `size_of` gives the
    size of its mesh from its second argument."""

    def decorate(solver: Callable[..., R]) -> Callable[..., R]:
        whole = compiled(solver)

        @wraps(solver)
        def call(problem: Problem, *arguments: Any) -> R:
            if is_reused(problem, size_of(arguments[0])) or is_traced(problem, arguments):
                return whole(problem, *arguments)
            with own_settings(), np.errstate(all="ignore"):  # A trial step may hold anything.
                return solver(*as_numpy((problem, *arguments)))

        return call

    return decorate


def as_numpy(tree: Any) -> Any:
    """An operation on a JAX array would compile a program of its own."""
    return jax.tree.map(lambda x: np.asarray(x) if _is_numeric(x) else x, tree)


def _is_numeric(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and not is_key(leaf)
