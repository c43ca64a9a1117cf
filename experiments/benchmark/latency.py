"""One solve at a time, beside CasADi: on a given mesh, and to nine digits."""

import sys
from functools import partial

import numpy as np
from jaxtyping import Float

import direct_methods
import ocp
import pmp
from experiments.benchmark.peers import FASTEST, VARIANTS, Peer, label
from experiments.benchmark.timing import Numbers, first_guess, seconds, verdict
from ocp.core.scales import scales_of
from ocp.runtime.arrays import Array

INTERVALS = 200
_PEER_TOLERANCE = 1e-8
_DIGITS = 1e-9
# The peers climb this ladder, and only the solve that first reaches the digits is timed.
_LADDER = (200, 400, 800, 1600, 3200)
_LADDER_TOLERANCE = 1e-11
# The seed for shooting: 64 intervals where they resolve the motion, or else the automatic mesh.
_COARSE = direct_methods.InteriorPoint(64, tolerance=1e-6)
_AUTOMATIC = direct_methods.InteriorPoint(starts=1, tolerance=1e-6)
_COARSE_PHASE = 32


def best_route(problem: ocp.Problem) -> ocp.Solution:
    """A coarse direct solve for the arcs, then shooting for the digits."""
    seeder = _COARSE if scales_of(problem).phase < _COARSE_PHASE else _AUTOMATIC
    rough = ocp.solve(problem, seeder, throw=False)
    return ocp.solve(problem, pmp.Shooting(), rough, throw=False)


def exact_cost(numbers: Numbers) -> float:
    """Cross-checked, then shot again on four times the segments."""
    problem = ocp.minimal_work(*numbers)
    found = ocp.cross_check(problem, direct_methods.InteriorPoint(), pmp.Shooting()).solution
    return float(ocp.solve(problem, pmp.Shooting(4 * len(found.kinds)), found).cost)


def compile_times(numbers: Numbers) -> None:
    """Run before anything else has compiled."""
    problem = ocp.minimal_work(*numbers)
    direct = partial(ocp.solve, problem, direct_methods.InteriorPoint(INTERVALS))
    print(f"First call, compiling included: direct {seconds(direct):.1f} s", end=", ")
    rough = direct()
    print(f"shooting {seconds(lambda: ocp.solve(problem, pmp.Shooting(), rough)):.1f} s\n")


def on_a_mesh(rows: list[Numbers], exact: list[float]) -> None:
    print(f"Warm direct solve on {INTERVALS} intervals, medians over {len(rows)} problems")
    print(f"{'':18}{'build s':>9}{'warm ms':>9}{'cost error':>12}{'failed':>8}")

    def report(name: str, build: float, times: list[float], costs: list[float]) -> None:
        errors = np.abs(np.subtract(costs, exact))
        failed = int(np.isnan(errors).sum())
        built, warm = f"{build:.1f}".replace("nan", "above"), 1e3 * np.median(times)
        print(f"{name:18}{built:>9}{warm:9.2f}{np.nanmedian(errors):12.1e}{failed:8}")

    solver = direct_methods.InteriorPoint(INTERVALS)
    calls = [partial(ocp.solve, ocp.minimal_work(*row), solver, throw=False) for row in rows]
    costs = [float(s.cost) if (s := call()).status.solved else np.nan for call in calls]
    ours = [seconds(call, 5) for call in calls]
    report("InteriorPoint", np.nan, ours, costs)
    medians = []
    for variant in VARIANTS:
        peer = Peer(*variant, INTERVALS, _PEER_TOLERANCE)
        runs = [[peer.solve(row, first_guess(row, INTERVALS)) for _ in range(3)] for row in rows]
        times = [min(answer.seconds for answer in run) for run in runs]
        report(label(*variant), peer.build_seconds, times, [run[0].cost for run in runs])
        medians.append(np.median(times))
    verdict("speed over the faster peer", min(medians) / np.median(ours), 2, at_least=True)


def _median_ms(times: Float[Array, " rows"]) -> str:
    return f"{1e3 * np.median(times):.1f} ms" if len(times) else "of nothing"


def _peer_times(variant: tuple[str, bool], rows: dict[int, Numbers], exact: list[float]) -> Array:
    """Infinite where the ladder is too short, and NaN where the solver fails."""
    times = np.full(len(exact), np.inf)
    hopeful = set(rows)
    for rung, intervals in enumerate(_LADDER):
        print(
            f"  {label(*variant)}: {len(hopeful)} problems on {intervals} intervals",
            file=sys.stderr,
        )
        peer = Peer(*variant, intervals, _LADDER_TOLERANCE)
        # The error that even fourth-order convergence could not remove on the rungs that are left.
        hopeless = _DIGITS * 16.0 ** (len(_LADDER) - 1 - rung)
        for i in sorted(hopeful):
            answer = peer.solve(rows[i], first_guess(rows[i], intervals))
            error = abs(answer.cost - exact[i])
            times[i] = np.nan if np.isnan(error) else np.inf
            if error <= _DIGITS:
                times[i] = min(
                    answer.seconds, peer.solve(rows[i], first_guess(rows[i], intervals)).seconds
                )
            if error <= _DIGITS or error > hopeless or (rung and np.isnan(error)):
                hopeful.remove(i)
    return times


def to_nine_digits(rows: list[Numbers], exact: list[float]) -> None:
    print(f"Warm time to a cost within {_DIGITS:g}, on {len(rows)} problems")
    ours = np.full(len(rows), np.inf)
    for i, row in enumerate(rows):
        print(f"  ours: problem {i + 1}", end="\r", file=sys.stderr)
        call = partial(best_route, ocp.minimal_work(*row))
        if (found := call()).status.solved and abs(found.cost - exact[i]) <= _DIGITS:
            ours[i] = seconds(call, 5)
    # On one mesh Fatrop is the faster, so Ipopt gets only the problems on which Fatrop fails.
    times, theirs = {}, np.full(len(rows), np.nan)
    for variant in FASTEST:
        left = {i: row for i, row in enumerate(rows) if np.isnan(theirs[i])}
        times[label(*variant)] = _peer_times(variant, left, exact)
        theirs = np.fmin(theirs, times[label(*variant)])
    for name, each in {"ours": ours, **times}.items():
        there = np.isfinite(each)
        print(f"{name:18} gets there on {there.sum()}, in a median {_median_ms(each[there])}")
    ours, theirs = ours[np.isfinite(theirs)], theirs[np.isfinite(theirs)]
    print(f"On the {len(ours)} that a peer reaches: {_median_ms(ours)} to {_median_ms(theirs)}")
    verdict("speed over the faster peer", np.median(theirs) / np.median(ours), 10, at_least=True)
