"""The same transcription in CasADi, for Ipopt and Fatrop. It needs the `benchmark` extra.

The peers get scaled variables, a solver that is built once with the problem's numbers as
parameters, our first guess, and functions compiled to C where a compiler is at hand.
"""

import os
import shutil
import tempfile
import time
from contextlib import chdir
from typing import Any, NamedTuple

import casadi
import numpy as np
from jaxtyping import Float

from ocp.runtime.arrays import Array

os.environ.setdefault("OMP_NUM_THREADS", "1")
_PLAIN_INTERVALS = 200
VARIANTS = [
    (name, compile_to_c)
    for name in ("fatrop", "ipopt")
    for compile_to_c in ((True, False) if shutil.which("gcc") else (False,))
]
# Each solver compiled, or failing that interpreted.
FASTEST = [variant for variant in VARIANTS if variant[1] == VARIANTS[0][1]]


class Answer(NamedTuple):
    cost: float  # NaN if the solver failed
    seconds: float
    unknowns: Float[Array, " unknowns"]


def label(name: str, compile_to_c: bool) -> str:
    return name.capitalize() + (", compiled" if compile_to_c else "")


def _step(intervals: int) -> casadi.Function:
    """One RK4 step of the scaled moments and of the work, by the level of k in its box."""
    x, level, numbers = casadi.SX.sym("x", 3), casadi.SX.sym("level"), casadi.SX.sym("numbers", 4)
    omega, k_min, k_max, duration = casadi.vertsplit(numbers)
    k, h = k_min + level * (k_max - k_min), duration / intervals

    def slope(y: casadi.SX) -> casadi.SX:
        u1, u2, u3 = y[0], y[1], y[2]
        flow = [2 * omega * u2, omega * u3 - k / omega * u1 - u2, 2 - 2 * k / omega * u2 - 2 * u3]
        return casadi.vertcat(*flow, u3 - 1)

    y = casadi.vertcat(x, 0)
    a = slope(y)
    b = slope(y + h / 2 * a)
    c = slope(y + h / 2 * b)
    end = y + h / 6 * (a + 2 * b + 2 * c + slope(y + h * c))
    return casadi.Function("step", [x, level, numbers], [end[:3], end[3]], {"cse": True})


class Peer:
    """Minimal work by multiple shooting. The unknowns run x₀, k₀, x₁, k₁, …, as Fatrop needs."""

    def __init__(self, name: str, compile_to_c: bool, intervals: int, tolerance: float) -> None:
        began = time.perf_counter()
        # Compiled code calls one small function; interpreted code is fastest when expanded.
        symbol: Any = casadi.MX if compile_to_c else casadi.SX
        unknowns, numbers = symbol.sym("w", 4 * intervals + 3), symbol.sym("p", 6)
        cells = casadi.reshape(unknowns[:-3], 4, intervals)
        ends, costs = _step(intervals).map(intervals)(cells[:3, :], cells[3, :], numbers[:4])
        gaps = casadi.horzcat(cells[:3, 1:], unknowns[-3:]) - ends
        first = cells[:3, 0] - casadi.vertcat(numbers[4], 0, 1)
        last = unknowns[-3:] - casadi.vertcat(numbers[5], 0, 1)
        rows = casadi.vertcat(gaps[:, 0], first, casadi.vec(gaps[:, 1:]), last)
        options: dict[str, Any] = {
            "print_time": False,
            name: {"print_level": 0, "tol": tolerance, "max_iter": 200},
        }
        if name == "fatrop":
            options |= {"structure_detection": "auto", "equality": [True] * rows.numel()}
        else:
            options["ipopt"] |= {"sb": "yes", "bound_relax_factor": 0.0}
        if compile_to_c:
            flags = {"flags": ["-O2", "-march=native"], "cleanup": False}
            options |= {
                "jit": True,
                "compiler": "shell",
                "jit_options": flags,
                "jit_cleanup": False,
            }
        # Each cell's barrier biases the cost, so a finer mesh needs a heavier objective.
        self._weight = intervals / _PLAIN_INTERVALS
        cost = self._weight * casadi.sum2(costs)
        programme = {"x": unknowns, "p": numbers, "f": cost, "g": rows}
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            self._solver = casadi.nlpsol("peer", name, programme, options)
        box = np.tile([np.inf, np.inf, np.inf, 0.5], intervals + 1)[:-1]
        self._box: dict[str, Any] = {
            "lbx": casadi.DM(0.5 - box),
            "ubx": casadi.DM(0.5 + box),
            "lbg": 0,
            "ubg": 0,
        }
        self.build_seconds = time.perf_counter() - began

    def solve(self, numbers: Float[Array, "5"], guess: Float[Array, " unknowns"]) -> Answer:
        """`numbers` are k_i, k_f, k_min, k_max and the duration."""
        k_i, k_f, *rest = numbers
        omega = (k_i * k_f) ** 0.25
        start, parameters = (
            casadi.DM(guess),
            casadi.DM([omega, *rest, omega**2 / k_i, omega**2 / k_f]),
        )
        began = time.perf_counter()
        found = self._solver(x0=start, p=parameters, **self._box)
        seconds = time.perf_counter() - began
        cost = float(found["f"]) / self._weight if self._solver.stats()["success"] else np.nan
        return Answer(cost, seconds, found["x"].full().ravel())
