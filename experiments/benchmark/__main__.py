"""The solvers' benchmark. Run it on an otherwise idle machine, with the `benchmark` extra.

python -m experiments.benchmark [CASES.csv] [--only PART ...]
"""

import argparse
import csv
from functools import cache
from pathlib import Path

import numpy as np

from experiments.benchmark import adjoint, growth, latency, real_trap, throughput
from experiments.benchmark.timing import Numbers

_CASES = Path(__file__).parents[1] / "examples" / "paper_cases.csv"


def main() -> None:
    rows: list[Numbers] = []

    @cache
    def exact() -> list[float]:
        return [latency.exact_cost(row) for row in rows]

    # Memory comes first, because a new process inherits its parent's peak.
    parts = {
        "memory": growth.memory,
        "compile": lambda: latency.compile_times(rows[0]),
        "mesh": lambda: latency.on_a_mesh(rows, exact()),
        "digits": lambda: latency.to_nine_digits(rows, exact()),
        "throughput": throughput.main,
        "start-up": growth.start_up,
        "growth": growth.mesh_size,
        "gradients": growth.gradients,
        "adjoint": adjoint.main,
        "real-trap": real_trap.main,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="?", type=Path, default=_CASES, help="its minimal-work rows are used"
    )
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    with options.cases.open(newline="") as file:
        names = ("k_i", "k_f", "k_min", "k_max", "duration")
        rows += [
            np.array([float(row[n]) for n in names])
            for row in csv.DictReader(file)
            if row["duration"]
        ]
    for name in options.only:
        parts[name]()


if __name__ == "__main__":
    main()
