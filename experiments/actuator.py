"""What the modulator's lag does to the experiment, and what allowing for it gains.

python -m experiments.actuator
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

import direct_methods
import ocp
import pmp

_LAGS = ("200 ns", "50 ns", "10 ns")
# The ideal command is held at k_f for this many lags after its end, so that k can settle.
_SETTLING = 20


def main() -> None:
    ocp.enable_cache()
    work, laboratory = ocp.read_problem(Path(__file__).parent / "examples" / "experiment.toml")
    assert laboratory is not None
    solvers = direct_methods.InteriorPoint(), pmp.Shooting()
    print(
        f"{'problem':14}{'lag':>8}{'ideal: miss':>13}{'settled':>10}{'aware: miss':>13}{'cost':>12}"
    )
    for name, problem, unit in (("12.6 µs", work, "kT"), ("least time", work.quickest(), "us")):
        assert problem is not None

        def cost(solution: ocp.Solution, unit: str = unit) -> str:
            value = solution.cost if unit == "kT" else laboratory.to(solution.cost, unit)
            return f"{value:.5f} {unit}"

        ideal = ocp.cross_check(problem, *solvers).solution
        for lag in _LAGS:
            lagged = replace(problem, system=ocp.LaggedTrap(laboratory.s(lag)))
            edges, values = ideal.protocol.edges, ideal.protocol.values
            held = ocp.Protocol(
                np.append(edges, edges[-1] + _SETTLING * laboratory.s(lag)),
                np.concatenate([values, np.full_like(values[:1], work.k_f)]),
            )
            at_end, settled = (problem.miss(u[:3]) for u in ocp.integrate(lagged, held).states[-2:])
            report = ocp.cross_check(lagged, *solvers)
            miss = report.comparisons["replay_miss"].difference
            misses = f"{at_end:13.4f}{settled:10.4f}{miss:13.0e}"
            print(f"{name:14}{lag:>8}{misses}  {cost(report.solution)}")
        print(f"{name:14}{'none':>8}{'':36}  {cost(ideal)}")


if __name__ == "__main__":
    main()
