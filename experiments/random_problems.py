"""Solve seeded random problems over the whole supported range, and replay every answer.

python -m experiments.random_problems [--count 500] [--seed 0] [--out FILE.csv]
"""

import argparse
import csv
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import track
from scipy.linalg import expm

import direct_methods
import ocp
import pmp

MAX_MISS = 1e-6
_RADIANS_PER_STEP = 0.05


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


def draw(seed: int, index: int) -> tuple[tuple[float, float, float, float], float]:
    """k_i and k_f lie in [1e-2, 1e4], up to a factor of 10 apart. k_max is 1.05 to 21 times the
    larger. k_min is zero, negative, or up to 0.95 of the smaller. One problem in four is minimal
    time, and the others last 1.001 to 20 times as long."""
    rng = np.random.default_rng([seed, index])
    k_f = 0.0
    while not 1e-2 <= k_f <= 1e4:
        k_i = 10 ** rng.uniform(-2, 4)
        k_f = k_i * 10 ** (rng.choice([-1, 1]) * rng.uniform(0.01, 1))
    k_max = max(k_i, k_f) * (1 + 10 ** rng.uniform(-1.3, 1.3))
    floors = [0.0, -k_max * rng.uniform(), min(k_i, k_f) * rng.uniform(0, 0.95)]
    k_min = rng.choice(floors, p=[0.2, 0.15, 0.65])
    stretch = 1 + 10 ** rng.uniform(-3, np.log10(19))
    return (k_i, float(k_f), float(k_min), float(k_max)), 1.0 if index % 4 == 0 else stretch


def replay_miss(protocol: ocp.Protocol, k_i: float, k_f: float) -> float:
    """The miss by matrix exponentials (sixth-order Magnus). It shares no equation with `ocp`."""
    rates = 2 * np.sqrt(1 + np.abs(protocol.values).max(axis=1))
    counts = np.ceil(np.diff(protocol.edges) * rates / _RADIANS_PER_STEP).astype(int) + 1
    lengths = np.repeat(np.diff(protocol.edges) / counts, counts)
    middles = np.cumsum(lengths) - lengths / 2
    omega = k_f**0.5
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
    state = np.array([k_f / k_i, 0, 1, 1])
    for step in expm(middle + bend / 12 + second / 240):
        state = step @ state
    return float(np.abs(state - [1, 0, 1, 1]).max())


def attempt(seed: int, index: int) -> Outcome:
    numbers, stretch = draw(seed, index)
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
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--out", help="write one row a problem to this CSV file")
    options = parser.parse_args()
    ocp.enable_cache()
    with ThreadPoolExecutor(options.threads) as pool:
        running = pool.map(lambda index: attempt(options.seed, index), range(options.count))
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
    print(f"seconds a problem: median {np.median(seconds):.2f}, most {max(seconds):.0f}")


if __name__ == "__main__":
    main()
