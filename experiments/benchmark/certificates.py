"""Each case's proved gap, and the time to find and to check its certificate, as a Markdown table.

python -m experiments.benchmark.certificates [CASES.csv] [--only PATTERN] [--effort N]
"""

import argparse
import time
from fnmatch import fnmatch
from pathlib import Path

import direct_methods
import ocp
import pmp
from ocp.certificate import certify, verifier
from ocp.certificate.bounds import DEFAULT_EFFORT, EFFORTS
from ocp.sweeps.cases_file import read_cases

PAPER_CASES = Path(__file__).parents[1] / "examples" / "paper_cases.csv"
COLUMNS = ("case", "cost", "lower bound", "gap", "degree", "certify (s)", "verify (s)")


def measure(problem: ocp.Transition, effort: int) -> list[str]:
    """One row of the table. The time to certify includes the replay and the exact check."""
    report = ocp.cross_check(problem, direct_methods.InteriorPoint(), pmp.Shooting(), throw=False)
    start = time.perf_counter()
    found = certify(report, effort=effort)
    certified = time.perf_counter()
    verifier.check(found.proof, found.proof["problem"])
    verified = time.perf_counter()

    cost, gap = report.status.name, ""
    if found.cost is not None and found.gap is not None:
        cost, share = f"{found.cost:.7f}", found.gap / (found.cost or 1)
        gap = f"{share:.3%}" if found.least_time else f"{found.gap:.1e} kT"
    degree = max(map(sum, found.proof["monomials"]), default=0)
    seconds = (f"{span:.1f}" for span in (certified - start, verified - certified))
    return [cost, f"{found.lower_bound:.7f}", gap, str(degree), *seconds]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="?", type=Path, default=PAPER_CASES, metavar="CASES.csv")
    parser.add_argument("--only", default="*", metavar="PATTERN", help="names, such as 'fig2_*'")
    parser.add_argument("--effort", type=int, choices=EFFORTS, default=DEFAULT_EFFORT)
    options = parser.parse_args(arguments)
    try:
        cases = read_cases(options.cases)
    except ocp.InputError as error:
        parser.error(str(error))
    rows = [row for row, name in enumerate(cases.names) if fnmatch(name, options.only)]
    if not rows:
        parser.error(f"No case in {options.cases} matches {options.only!r}.")
    ocp.enable_cache()

    print("|", " | ".join(COLUMNS), "|")
    print("|", " | ".join("---" for _ in COLUMNS), "|")
    for row in rows:
        k_i, k_f, k_min, k_max, duration = cases.numbers[row]
        try:
            if row in cases.rejected:
                raise ocp.InputError(cases.rejected[row])
            if cases.least_time[row]:
                problem = ocp.minimal_time(k_i, k_f, k_min, k_max)
            else:
                problem = ocp.minimal_work(k_i, k_f, k_min, k_max, duration)
            cells = measure(problem, options.effort)
        except ocp.InputError as error:
            cells = [str(error)]
        print("|", " | ".join([cases.names[row], *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
