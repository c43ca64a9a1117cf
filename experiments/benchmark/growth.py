"""Our own costs, each beside a baseline: start-up, mesh size, gradients and memory."""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np

import direct_methods
import ocp
import pmp
from experiments.benchmark.timing import Numbers, family, in_turn, seconds, verdict
from ocp.core.statement import Scalar

_EXPERIMENT = Path(__file__).parents[1] / "examples" / "experiment.toml"
_PENDULUM = Path(__file__).parent / "pendulum.py"
_FIG2 = np.array([1, 1.4, 0, 2, 3])


def start_up() -> None:
    command = "from ocp_cli.main import main; main()"
    print("The whole `ocp solve` process on the experiment, beside importing its libraries")
    _whole_process(["-c", command, "solve", str(_EXPERIMENT), "--out", "out"], 15, 3)


def own_system() -> None:
    print("A whole process that cross-checks a pendulum, beside importing its libraries")
    _whole_process([str(_PENDULUM)], 4, 2)


def _whole_process(arguments: list[str], cold_target: float, warm_target: float) -> None:
    with tempfile.TemporaryDirectory() as folder:

        def run(*arguments: str) -> None:
            environment = {**os.environ, "OCP_CACHE_DIR": f"{folder}/cache"}
            line = [sys.executable, *arguments]
            subprocess.run(line, cwd=folder, env=environment, check=True, capture_output=True)

        imports = partial(run, "-c", "import jax, diffrax, matplotlib.pyplot")
        before, cold = seconds(imports), seconds(partial(run, *arguments))
        after, warm = np.array([in_turn([imports, partial(run, *arguments)]) for _ in range(4)]).T
    baseline = np.median([before, *after])
    print(f"imports {baseline:.2f} s, empty cache {cold:.1f} s, warm cache {np.median(warm):.2f} s")
    verdict("empty cache over imports", cold / baseline, cold_target, at_least=False)
    verdict("warm cache over imports", np.median(warm) / baseline, warm_target, at_least=False)


def mesh_size() -> None:
    print("The time of an iteration against the number of intervals")
    times = []
    for intervals in (200, 2000, 20_000):
        call = partial(ocp.solve, ocp.minimal_work(*_FIG2), direct_methods.InteriorPoint(intervals))
        iterations = int(call().evidence["iterations"])
        times.append(seconds(call, 10) / iterations)
        print(f"{intervals:8} intervals: {1e3 * times[-1]:.3f} ms")
    verdict("2000 over 200 intervals", times[1] / times[0], 12, at_least=False)
    verdict("20,000 over 2000 intervals", times[2] / times[1], 12, at_least=False)


def gradients() -> None:
    print("The cost's gradient by all five numbers, beside the solve alone, both under jit")
    direct = direct_methods.InteriorPoint(200)
    rough = ocp.solve(ocp.minimal_work(*_FIG2), direct)
    for solver, guess in ((direct, None), (pmp.Shooting(), rough)):

        def cost(
            numbers: Numbers, solver: ocp.Solver = solver, guess: ocp.Solution | None = guess
        ) -> Scalar:
            return ocp.solve(ocp.minimal_work(*numbers), solver, guess, throw=False).cost

        times = []
        for function in (jax.jit(cost), jax.jit(jax.value_and_grad(cost))):
            function(_FIG2)
            times.append(seconds(lambda f=function: jax.block_until_ready(f(_FIG2)), 50))  # type: ignore[misc]
        name = type(solver).__name__
        print(f"{name}: solve {1e3 * times[0]:.2f} ms, with the gradient {1e3 * times[1]:.2f} ms")
        verdict("gradient over solve", times[1] / times[0], 2, at_least=False)


def _peak_gigabytes(count: int) -> float:
    ocp.sweep(family(count), direct_methods.InteriorPoint(200))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9  # Linux counts in KiB.


def memory() -> None:
    print("The peak memory of a sweep, each in a new process")
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, mp_context=spawn, max_tasks_per_child=1) as pool:
        small, large = pool.map(_peak_gigabytes, (1000, 10_000))
    print(f"1000 problems {small:.2f} GB, 10,000 problems {large:.2f} GB")
    verdict("GB for 10,000", large, 2, at_least=False)
    verdict("10,000 over 1000", large / small, 1.3, at_least=False)
