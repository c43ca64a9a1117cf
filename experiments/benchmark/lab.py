"""How the laboratory's time and memory grow with the number of traces.

python -m experiments.benchmark.lab

Each size runs in a process of its own: simulate a STEP to HDF5, then calibrate and analyse from
that file. Compiling is done first, on a small run, and is not timed. Then the whole `ocp learn`
process is timed, with an empty cache and with a warm one, beside importing its libraries.
"""

import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

SMALL, LARGE, WARM_UP = 30_000, 300_000, 2000
MOST_RATIO, MOST_GB = 12, 2
LEARNED, MOST_IMPORTS, SAME_MEMORY = 20_000, 20, 1.1
PROBLEM_FILE = Path(__file__).parents[1] / "examples" / "experiment.toml"
APPARATUS = "--frequency 173kHz --damping 5kHz --depth 1.08 --response-time 400ns"
RECORDER = "--gain 2V/um --noise 30mV --step 200ns --before 20us --after 40us --offset 330ns"
_GB = 1e9 / (1 if sys.platform == "darwin" else 1024)  # Linux counts in KiB.


def measure(count: int) -> tuple[dict[str, float], float]:
    """Seconds by stage, and this process's peak memory in GB."""
    import ocp
    from experiments.virtual_experiment import DETECTOR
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
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _GB
    return {**seconds, "all": marks[-1] - marks[0]}, peak


def _process(arguments: list[str], cache: Path) -> tuple[float, float]:
    """A Python process's seconds, and its peak memory in GB."""
    began, environment = time.perf_counter(), {**os.environ, "OCP_CACHE_DIR": str(cache)}
    line, quiet = [sys.executable, *arguments], subprocess.DEVNULL
    with subprocess.Popen(line, env=environment, stdout=quiet, stderr=quiet) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), line)
    return time.perf_counter() - began, usage.ru_maxrss / _GB


def learning() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def ocp(cache: str, *arguments: object) -> tuple[float, float]:
            command = ["-c", "from ocp_cli.main import main; main()", *map(str, arguments)]
            return _process(command, folder / cache)

        result, waveform = folder / "result", folder / "optimal.csv"
        ocp("setup", "solve", PROBLEM_FILE, "--out", result)
        ocp("setup", "export", result, "--rate", "5 MS/s", "--out", waveform)
        flags = ["--protocol", waveform, *APPARATUS.split(), *RECORDER.split()]
        for count in (LEARNED, 10 * LEARNED):
            ocp(
                "setup",
                "simulate",
                result,
                *flags,
                "--count",
                count,
                "--traces",
                folder / f"{count}.h5",
            )
        options = ["--result", result, "--protocol", waveform, "--out", folder / "new"]
        cold, small, large = (
            ocp("learn", "learn", folder / f"{count}.h5", *options)
            for count in (LEARNED, LEARNED, 10 * LEARNED)
        )
        libraries = ["-c", "import jax, diffrax, matplotlib.pyplot"]
        imports = statistics.median(_process(libraries, folder)[0] for _ in range(3))
    print(f"\nThe whole `ocp learn` process, beside {imports:.2f} s for importing its libraries")
    for label, (seconds, peak) in {
        f"{LEARNED} traces, empty cache": cold,
        f"{LEARNED} traces, warm": small,
        f"{10 * LEARNED} traces, warm": large,
    }.items():
        print(f"{label:<28}{seconds:8.1f} s{peak:8.2f} GB")
    for label, ratio, most in (
        ("empty cache over imports", cold[0] / imports, MOST_IMPORTS),
        ("time for ten times the traces", large[0] / small[0], 10),
        ("memory for ten times the traces", large[1] / small[1], SAME_MEMORY),
    ):
        verdict = "met" if ratio <= most else "MISSED"
        print(f"=> {label}: {ratio:.2f} (target at most {most}: {verdict})")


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
    learning()


if __name__ == "__main__":
    main()
