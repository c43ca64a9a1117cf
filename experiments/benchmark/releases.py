"""The cross-check of random problems beside that of another checkout. They take turns."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import direct_methods
import ocp
import pmp
from experiments.benchmark.timing import verdict
from experiments.random_problems import draw

_COUNT, _SEED = 200, 4242


def _numbers(index: int) -> list[float]:
    numbers, stretch = draw(_SEED, index)
    if stretch == 1:
        return list(numbers)
    solvers = direct_methods.InteriorPoint(), pmp.Shooting()
    fastest = ocp.cross_check(ocp.minimal_time(*numbers), *solvers, throw=False).solution
    return [*numbers, stretch * float(fastest.duration)]


def _server(checkout: Path) -> subprocess.Popen[str]:
    line = [sys.executable, str(Path(__file__).parent / "routes.py")]
    environment = {**os.environ, "PYTHONPATH": str(checkout.resolve())}
    pipe = subprocess.PIPE
    return subprocess.Popen(line, stdin=pipe, stdout=pipe, env=environment, text=True)


def _timed(server: subprocess.Popen[str], numbers: list[float]) -> tuple[float, bool]:
    assert server.stdin and server.stdout
    print(json.dumps(numbers), file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def main(other: Path) -> None:
    print(f"{_COUNT} random problems, warm, here and in {other}")
    ocp.enable_cache()
    with ThreadPoolExecutor(2) as pool:
        problems = list(pool.map(_numbers, range(_COUNT)))
    with _server(Path(__file__).parents[2]) as here, _server(other) as there:
        results = np.array([[_timed(x, numbers) for x in (here, there)] for numbers in problems])
    seconds, solved = results.T
    print(f"solved: {solved[0].sum():.0f} and {solved[1].sum():.0f}")
    figures = {
        "least time, median": np.median(seconds[:, [len(x) == 4 for x in problems]], axis=1),
        "median": np.median(seconds, axis=1),
        "99th percentile": np.percentile(seconds, 99, axis=1),
    }
    for name, (ours, theirs) in figures.items():
        print(f"{name}: {ours:.3f} s and {theirs:.3f} s")
        verdict("speed over the other", theirs / ours, 3, at_least=True)
