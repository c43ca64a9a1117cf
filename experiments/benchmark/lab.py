"""How the laboratory's time and memory grow with the number of traces.

python -m experiments.benchmark.lab

Each size runs in a process of its own: simulate a STEP to HDF5, then calibrate and analyse from
that file. Compiling is done first, on a small run, and is not timed.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

SMALL, LARGE, WARM_UP = 30_000, 300_000, 2000
MOST_RATIO, MOST_GB = 12, 2


def measure(count: int) -> tuple[dict[str, float], float]:
    """Seconds by stage, and this process's peak memory in GB."""
    import ocp
    from experiments.virtual_experiment import DETECTOR, PROBLEM_FILE
    from ocp import lab

    problem, laboratory = ocp.read_problem(PROBLEM_FILE)
    step = ocp.comparison_protocol(problem, "step")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "traces.h5"
        for size in (WARM_UP, count):
            marks = [time.perf_counter()]
            lab.simulate(problem, step, laboratory, count=size, detector=DETECTOR, path=path)
            marks.append(time.perf_counter())
            calibration = lab.calibrate(lab.read_trace(path), float(problem.k_f / problem.k_i))
            marks.append(time.perf_counter())
            lab.analyse(lab.read_trace(path), calibration, problem, step, laboratory)
            marks.append(time.perf_counter())
    stages = ("simulate", "calibrate", "analyse")
    seconds = {name: marks[n + 1] - marks[n] for n, name in enumerate(stages)}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024  # Linux counts in KiB.
    return {**seconds, "all": marks[-1] - marks[0]}, peak / 1e9


def main() -> None:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, mp_context=spawn, max_tasks_per_child=1) as pool:
        (small, small_peak), (large, large_peak) = pool.map(measure, (SMALL, LARGE))
    print(f"{'traces':<16}{SMALL:>10}{LARGE:>10}{'ratio':>8}")
    for stage in small:
        ratio = large[stage] / small[stage]
        print(f"{stage + ' (s)':<16}{small[stage]:10.2f}{large[stage]:10.2f}{ratio:8.1f}")
    print(f"{'memory (GB)':<16}{small_peak:10.2f}{large_peak:10.2f}{large_peak / small_peak:8.1f}")
    print(f"The targets are a time ratio of at most {MOST_RATIO}, and under {MOST_GB} GB.")


if __name__ == "__main__":
    main()
