"""Cross-check the suite's problems with default settings, beside CasADi and the published costs.

python -m experiments.suite [NAME ...] [--known] [--no-peer]
"""

import argparse
import time
from importlib.util import find_spec

import jax.numpy as jnp
import numpy as np

import direct_methods
import ocp
import pmp
from experiments.suite import PROBLEMS, peer
from experiments.suite.known import KNOWN
from experiments.suite.ours import guess_of, problem_of
from ocp.runtime.compilation import forget

_LONG = 200.0  # seconds, past which a problem is not solved a second time


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", default=list(PROBLEMS))
    parser.add_argument("--no-peer", action="store_true", help="leave CasADi out")
    parser.add_argument("--known", action="store_true", help="add five with known optima")
    options, every = parser.parse_args(), PROBLEMS | KNOWN
    options.names += list(KNOWN) * options.known
    if unknown := [name for name in options.names if name not in every]:
        parser.error(f"There is no {unknown[0]}. The problems are {', '.join(every)}.")
    with_peer = not options.no_peer and find_spec("casadi") is not None
    ocp.enable_cache()
    print(f"{'':27}{'ours':>15}{'published':>15}{'CasADi':>15}  {'check':14}", end="")
    print(f"{'first s':>8}{'warm s':>8}{'CasADi s':>9}")
    unsolved, ratios = [], []
    for name in options.names:
        entry = every[name](jnp)
        seconds: list[float] = []
        while len(seconds) < 2 and sum(seconds) < _LONG:
            forget()
            began = time.perf_counter()
            solvers = direct_methods.InteriorPoint(), pmp.Shooting()
            report = ocp.cross_check(
                problem_of(entry), *solvers, guess=guess_of(entry), throw=False
            )
            seconds.append(time.perf_counter() - began)
        theirs = peer.Answer(np.nan, np.nan, np.nan)
        if with_peer:
            theirs, matched = peer.as_accurate(every[name], float(report.solution.cost))
            if matched and report.status.solved and len(seconds) > 1:
                ratios.append(theirs.solve_seconds / seconds[1])
        costs = "".join(
            f"{float(x):15.8g}" for x in (report.solution.cost, entry.published, theirs.cost)
        )
        check = report.mode if report.status.solved else report.status.reason.name
        times = f"{seconds[0]:8.1f}{[*seconds, np.nan][1]:8.2f}{theirs.solve_seconds:9.2f}"
        print(f"{name:27}{costs}  {check:14}{times}", flush=True)
        if check not in ("seeded", "independent"):
            print(f"    {report.message}", flush=True)
        unsolved += [] if report.status.solved else [name]
    print(f"{len(options.names) - len(unsolved)} of {len(options.names)} solved.", end=" ")
    print(f"Not solved: {', '.join(unsolved)}." if unsolved else "")
    if ratios:
        print(
            f"On the {len(ratios)} where CasADi comes within {peer.ACCURACY:g} of our cost, ",
            end="",
        )
        print(f"it takes a median {np.median(ratios):.2f} times as long as the warm check.")


if __name__ == "__main__":
    main()
