"""A thousand different problems on both cores, beside CasADi."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import direct_methods
import ocp
from experiments.benchmark.latency import INTERVALS, best_route
from experiments.benchmark.peers import FASTEST, Peer, label
from experiments.benchmark.timing import family, first_guess, seconds, verdict
from ocp.runtime.arrays import Array

_COUNT, _ACCURACY = 1000, 1e-6
_TOLERANCE = 1e-7


def _peer_share(
    variant: tuple[str, bool], rows: Array, guesses: Array, warm: bool
) -> tuple[list[float], float]:
    """One process's costs, and its time without building the solver."""
    peer = Peer(*variant, INTERVALS, _TOLERANCE)
    costs, previous = [], None
    began = time.perf_counter()
    for row, guess in zip(rows, guesses, strict=True):
        answer = peer.solve(row, guess if previous is None else previous)
        previous = answer.unknowns if warm and np.isfinite(answer.cost) else None
        costs.append(answer.cost)
    return costs, time.perf_counter() - began


def main() -> None:
    cores = os.cpu_count() or 1
    print(f"{_COUNT} different problems on {INTERVALS} intervals, on {cores} cores")
    problems = family(_COUNT)
    rows = np.column_stack(list(problems.values()))
    exact = np.array([best_route(ocp.minimal_work(*row)).cost for row in rows])

    def report(name: str, time: float, costs: Array) -> float:
        within = int((np.abs(costs - exact) <= _ACCURACY).sum())
        print(f"{name:32}{_COUNT / time:8.0f} a second, {within} within {_ACCURACY:g}")
        return time

    def sweep() -> ocp.Sweep:
        return ocp.sweep(problems, direct_methods.InteriorPoint(INTERVALS, tolerance=_TOLERANCE))

    costs = sweep().cost
    ours = report("ocp.sweep", seconds(sweep, 3), costs)

    # Neighbours follow one another, so that a peer's warm start has a chance.
    order = np.lexsort((rows[:, 4], np.round(rows[:, 3] * 8), np.round(rows[:, 1] * 20)))
    guesses = np.array([first_guess(row, INTERVALS) for row in rows])
    theirs = []
    with ProcessPoolExecutor(cores, mp_context=multiprocessing.get_context("spawn")) as pool:
        for variant in FASTEST:
            for warm in (False, True):
                shares = [
                    pool.submit(_peer_share, variant, rows[part], guesses[part], warm)
                    for part in np.array_split(order, cores)
                ]
                costs = np.concatenate([share.result()[0] for share in shares])[np.argsort(order)]
                name = label(*variant) + (", warm starts" if warm else "")
                theirs.append(report(name, max(share.result()[1] for share in shares), costs))
    verdict("throughput over the faster peer", min(theirs) / ours, 15, at_least=True)
