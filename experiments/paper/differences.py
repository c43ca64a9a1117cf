"""The paper's numbers beside ours. Only the paper's side is written down here."""

from collections.abc import Iterator

import numpy as np

import ocp
from experiments.paper import grids, minimal_time
from experiments.paper.cases import certificate, experiment, least_time, optimum, varied
from experiments.paper.experiment import LONG_TIME, measured, protocol
from experiments.paper.tables import Progress, Table, Tables, grouped, rows, stacked
from experiments.paper.three_bangs import three_bangs

COLUMNS = ("Quantity", "Paper", "Ours", "Difference")
Row = tuple[str, str, str, str]

# The paper's measured works, in kT.
_OPTIMAL, _POLYNOMIAL, _STEP = -0.19, -0.07, -0.25


def compute(progress: Progress) -> Tables:
    sections = (_times, _works, _long_time, _bangs, _stages)
    found: list[Row] = []
    for done, section in enumerate(sections):
        progress(done, len(sections))
        found += section()
    return {"": stacked(dict(zip(COLUMNS, row, strict=True)) for row in found)}


def markdown(table: Table) -> str:
    lines = [COLUMNS, ["---"] * len(COLUMNS), *zip(*table.values(), strict=True)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _signed(number: float, digits: int) -> str:
    return f"{number:.{digits}f}".replace("-", "−")


def _against(ours: float, paper: float) -> str:
    change = ours / paper - 1
    return f"Ours is {abs(change):.1%} {'higher' if change > 0 else 'lower'}."


def _times() -> Iterator[Row]:
    problem, laboratory = experiment()
    fastest = optimum(varied(problem, duration=None))
    found = optimum(problem)
    least, duration, tau = laboratory.to(np.array([fastest.cost, found.duration, 1.0]), "us")
    second = three_bangs(problem, float(found.duration))[1].duration
    yield (
        "Experiment: minimal time",
        "about 7 µs",
        f"{least:.3f} µs, `{fastest.arcs}`",
        f"{_against(least, 7)} The next three-bang root is {laboratory.to(second, 'us'):.3f} µs.",
    )
    ratio = duration / least
    yield "12.6 µs over the minimal time", "1.8", f"{ratio:.2f}", _against(ratio, 1.8)
    yield "m/γ, from γ/m = 2π × 4.4 kHz", "about 38 µs", f"{tau:.1f} µs", _against(tau, 38)
    upper = float(laboratory.to(problem.k_max, "pN/um"))
    yield "Stiffness at 170 kHz", "about 2.77 pN/µm", f"{upper:.2f} pN/µm", _against(upper, 2.77)
    lengths = laboratory.to(np.diff([0, *found.switching_times, found.duration]), "ns")
    yield (
        "Stages of the least work in 12.6 µs",
        "three",
        f"{len(found.arcs)}, `{found.arcs}`",
        f"The shortest, `{found.arcs[lengths.argmin()]}`, lasts {lengths.min():.0f} ns. "
        "The paper's trap takes 200 ns to respond.",
    )


def _work(name: str, work: float) -> str:
    run = measured(name).work
    return f"{_signed(work, 5)} kT; simulated {_signed(run.value, 3)} ± {run.error:.3f}"


def _works() -> Iterator[Row]:
    problem, _ = experiment()
    best, bound = float(optimum(problem).cost), certificate(problem).lower_bound
    # Rounded down, so that the printed bound is proved too.
    floor = np.floor(1e5 * bound) / 1e5
    yield (
        "Least work in 12.6 µs",
        f"{_signed(_OPTIMAL, 2)} kT, measured",
        _work("optimal", best),
        f"Ours is {best - _OPTIMAL:.3f} kT higher. In this model no protocol that arrives takes "
        f"less than {_signed(floor, 5)} kT (proved).",
    )
    shortcut, other, step = (
        ocp.assess(problem, protocol(name)) for name in ("polynomial", "polynomial_d", "step")
    )
    dip = 1 - shortcut.k_lowest / problem.k_min
    yield (
        "Work of the polynomial shortcut",
        f"{_signed(_POLYNOMIAL, 2)} kT, measured",
        _work("polynomial", shortcut.work),
        f"Ours is {_POLYNOMIAL - shortcut.work:.3f} kT lower. The paper does not give its "
        f"polynomial. Ours has degree 7 in 1/D, and dips {dip:.0%} under k_min. "
        f"Degree 7 in D takes {_signed(other.work, 3)} kT.",
    )
    saving, claimed = shortcut.work - best, _POLYNOMIAL - _OPTIMAL
    yield (
        "Work that the optimum saves on the shortcut",
        f"{claimed:.2f} kT",
        f"{saving:.3f} kT",
        f"Ours is {saving / claimed:.0%} of the paper's.",
    )
    yield (
        "Work of the STEP",
        f"{_signed(_STEP, 2)} kT",
        _work("step", step.work),
        "None." if round(step.work, 5) == _STEP else _against(step.work, _STEP),
    )


def _long_time() -> Iterator[Row]:
    problem, laboratory = experiment()
    problem = varied(problem, duration=laboratory.s(LONG_TIME))
    formula, best = ocp.assess(problem, protocol("long_time")), float(optimum(problem).cost)
    yield (
        "Long-time formula over 480 µs",
        "reaches the target, and tends to the optimum",
        f"misses by {formula.miss:.1%}, and takes {_signed(formula.work, 5)} kT",
        f"The optimum arrives, and takes {_signed(best, 5)} kT. The formula is the slow optimum "
        f"for k ≪ 1, and here k is at least {problem.k_f:.0f}.",
    )


def _bangs() -> Iterator[Row]:
    for problem in (minimal_time.GENTLE, minimal_time.STRONG):
        least, arcs = least_time(problem), optimum(problem).arcs
        three = float(minimal_time.best_three_bangs(problem, least).duration)
        yield (
            f"Minimal time, k: {problem.k_i:g} → {problem.k_f:g} in [0, 4]",
            "three bangs, conjectured optimal",
            f"{least:.5f}, `{arcs}`",
            "None."
            if len(arcs) == 3
            else f"The best three bangs found take {three:.4f}, {three / least - 1:.0%} longer.",
        )


def _stages() -> Iterator[Row]:
    panels = grouped(grids.compute_grid(lambda *_: None, amended=False)[""], "panel")
    failing = ", ".join(name for name, path in panels.items() if not path["keeps_bounds"][0])
    inferred = f"k_max = {', '.join(f'{k:g}' for k in grids.K_MAX)} is inferred"
    yield (
        "Panels whose three stages leave the bounds",
        "g, l, m",
        failing,
        f"Not a test: {inferred} from this pattern and from s*.",
    )
    found, scan = optimum(grids.scanned_case()), grids.scan()
    scan = rows(scan, scan["keeps_bounds"])
    star = scan["star_over_duration"][scan["irreversible_work"].argmin()]
    yield (
        "s*/s_f in panel l",
        "about 0.71, by a scan",
        f"{found.switching_times[1] / found.duration:.4f} by shooting, {star:.3f} by the scan",
        "Not a test of the paper, for the same reason. The scan uses no costates.",
    )
