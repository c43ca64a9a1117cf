"""What the benchmarks share."""

import time
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

import ocp
from ocp.runtime.arrays import Array
from ocp.runtime.compilation import compiled

Numbers = Float[Array, "5"]  # k_i, k_f, k_min, k_max and the duration


def seconds(function: Callable[[], object], repeats: int = 1) -> float:
    """The shortest of several runs, which is the least disturbed."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def verdict(name: str, ratio: float, target: float, *, at_least: bool) -> None:
    met = ratio >= target if at_least else ratio <= target
    bound = "at least" if at_least else "at most"
    print(f"=> {name}: {ratio:.2f} (target {bound} {target:g}: {'met' if met else 'MISSED'})\n")


def first_guess(numbers: Numbers, intervals: int) -> Float[Array, " unknowns"]:
    """The trap's own first guess, in the peers' variables."""
    return _first_guess(ocp.minimal_work(*numbers), np.linspace(0, 1, intervals + 1))


@compiled
def _first_guess(problem: ocp.Problem, fractions: Float[Array, " nodes"]) -> Array:
    guess = problem.system.guess(problem, fractions, jnp.zeros((), int))
    levels = (guess.controls - problem.lower) / (problem.upper - problem.lower)
    states = guess.states / problem.system.state_scale(problem)[None, :]
    return jnp.column_stack([states, jnp.append(levels, 0.0)]).ravel()[:-1]
