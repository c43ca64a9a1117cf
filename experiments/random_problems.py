"""Solve seeded random problems over the whole supported range, and replay every answer.

python -m experiments.random_problems [--count 500] [--seed 0] [--span 1e-2 1e4] [--out FILE.csv]
"""

import argparse
import csv
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import track

import direct_methods
import ocp
import pmp

SPAN = 1e-2, 1e4
MAX_MISS = 1e-6
# Only a slow protocol needs so many steps, and its steps may be longer.
_RADIANS_PER_STEP, _MANY_STEPS = (0.05, 0.5), 200_000
_CHUNK, _TERMS = 4096, 20


class Outcome(NamedTuple):
    number: int
    k_i: float
    k_f: float
    k_min: float
    k_max: float
    stretch: float  # the duration over the minimal time; 1 for the minimal-time problem itself
    ending: str
    cost: float
    arcs: int
    miss: float
    seconds: float


def draw(
    seed: int, index: int, span: tuple[float, float] = SPAN
) -> tuple[tuple[float, float, float, float], float]:
    """k_i and k_f lie in `span`, up to a factor of 10 apart. k_max is 1.05 to 21 times the
    larger. k_min is zero, negative, or up to 0.95 of the smaller. One problem in four is minimal
    time, and the others last 1.001 to 20 times as long."""
    rng = np.random.default_rng([seed, index])
    k_f = 0.0
    while not span[0] <= k_f <= span[1]:
        k_i = 10 ** rng.uniform(*np.log10(span))
        k_f = k_i * 10 ** (rng.choice([-1, 1]) * rng.uniform(0.01, 1))
    k_max = max(k_i, k_f) * (1 + 10 ** rng.uniform(-1.3, 1.3))
    floors = [0.0, -k_max * rng.uniform(), min(k_i, k_f) * rng.uniform(0, 0.95)]
    k_min = rng.choice(floors, p=[0.2, 0.15, 0.65])
    stretch = 1 + 10 ** rng.uniform(-3, np.log10(19))
    return (k_i, float(k_f), float(k_min), float(k_max)), 1.0 if index % 4 == 0 else stretch


def replay_miss(protocol: ocp.Protocol, k_i: float, k_f: float) -> float:
    """The miss by matrix exponentials (sixth-order Magnus). It shares no equation with `ocp`."""
    rates = 2 * np.sqrt(1 + np.abs(protocol.values).max(axis=1))
    radians = np.diff(protocol.edges) * rates
    counts = (
        np.ceil(radians / np.clip(radians.sum() / _MANY_STEPS, *_RADIANS_PER_STEP)).astype(int) + 1
    )
    lengths = np.repeat(np.diff(protocol.edges) / counts, counts)
    middles = np.cumsum(lengths) - lengths / 2
    state = np.array([k_f / k_i, 0, 1, 1], np.longdouble)
    for first in range(0, len(lengths), _CHUNK):
        chunk = slice(first, first + _CHUNK)
        steps = _steps(protocol, middles[chunk], lengths[chunk], k_f**0.5)
        while len(steps) > 1:
            steps = np.concatenate([steps[1::2] @ steps[:-1:2], steps[len(steps) // 2 * 2 :]])
        state = steps[0] @ state
    return float(np.abs(state - [1, 0, 1, 1]).max())


def _steps(
    protocol: ocp.Protocol, middles: np.ndarray, lengths: np.ndarray, omega: float
) -> np.ndarray:
    """In extended precision, since squeezing magnifies rounding by up to 1e8."""
    drift = np.array([[0, 2 * omega, 0, 0], [0, -1, omega, 0], [0, 0, -2, 2], [0, 0, 0, 0]])
    control = np.zeros((4, 4))
    control[1, 0], control[2, 1] = -1 / omega, -2 / omega
    early, middle, late = (
        lengths[:, None, None] * (drift + protocol(middles + x * lengths)[:, None, None] * control)
        for x in (-(0.15**0.5), 0.0, 0.15**0.5)
    )
    slope, bend = (5 / 3) ** 0.5 * (late - early), 10 / 3 * (early - 2 * middle + late)

    def bracket(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a @ b - b @ a

    first = bracket(middle, slope)
    second = bracket(first - 20 * middle - bend, slope - bracket(middle, 2 * bend + first) / 60)
    exponent, change = middle + bend / 12 + second / 240, np.zeros_like(middle)
    for term in range(_TERMS, 0, -1):
        change = (exponent + exponent @ change) / term
    return np.eye(4, dtype=np.longdouble) + change


def attempt(seed: int, index: int, span: tuple[float, float] = SPAN) -> Outcome:
    numbers, stretch = draw(seed, index, span)
    solvers = direct_methods.InteriorPoint(), pmp.Shooting()
    began = time.perf_counter()
    try:
        report = ocp.cross_check(ocp.minimal_time(*numbers), *solvers, throw=False)
        if stretch > 1 and np.isfinite(report.solution.cost):
            problem = ocp.minimal_work(*numbers, stretch * report.solution.duration)
            began = time.perf_counter()
            report = ocp.cross_check(problem, *solvers, throw=False)
    except ocp.InputError:
        return Outcome(index, *numbers, stretch, "refused", np.nan, 0, np.nan, 0.0)
    seconds, solution = time.perf_counter() - began, report.solution
    miss = replay_miss(solution.protocol, *numbers[:2]) if solution.status.solved else np.nan
    ending = "FALSE" if miss > MAX_MISS else solution.status.reason.name
    return Outcome(
        index, *numbers, stretch, ending, float(solution.cost), len(solution.arcs), miss, seconds
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--span", type=float, nargs=2, default=SPAN, help="of k_i and k_f")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--out", help="write one row a problem to this CSV file")
    options = parser.parse_args()
    ocp.enable_cache()
    with ThreadPoolExecutor(options.threads) as pool:
        running = pool.map(
            partial(attempt, options.seed, span=tuple(options.span)), range(options.count)
        )
        outcomes = list(track(running, "Solving", options.count, console=Console(stderr=True)))
    if options.out:
        with open(options.out, "w", newline="") as file:
            csv.writer(file).writerows([Outcome._fields, *outcomes])
    for outcome in outcomes:
        if outcome.ending != "solved":
            print(outcome)
    seconds = [outcome.seconds for outcome in outcomes]
    print(dict(Counter(outcome.ending for outcome in outcomes)))
    print(f"largest miss of a solved problem: {np.nanmax([o.miss for o in outcomes]):.1e}")
    print(f"most arcs: {max(outcome.arcs for outcome in outcomes)}")
    median, slow, most = np.percentile(seconds, [50, 99, 100])
    print(f"seconds a problem: median {median:.2f}, 99th percentile {slow:.1f}, most {most:.0f}")


if __name__ == "__main__":
    main()
