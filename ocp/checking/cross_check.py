"""Two solvers on one problem: the search for the best optimum, and for rivals to it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ocp.checking.agreement import compare
from ocp.checking.continuum import over_the_range
from ocp.checking.fallback import best_of, closed_form, concluded, ruled_out
from ocp.checking.report import Extremal, Report
from ocp.checking.verdict import judge, unchecked
from ocp.core.accuracy import cost_floor
from ocp.core.chart import Charted, can_be_searched, charted
from ocp.core.explanation import explain
from ocp.core.fastest import through_fastest
from ocp.core.guesses import AnyGuess, as_guess
from ocp.core.known import idle_solution, no_solution
from ocp.core.method import Solver
from ocp.core.multistart import ranked
from ocp.core.problem import Problem
from ocp.core.scales import check_limits
from ocp.core.snapshot import left
from ocp.core.solution import Solution, share_on_bounds
from ocp.core.solve import check_arguments, prepared, reviewed
from ocp.core.status import Reason, Status
from ocp.runtime.arrays import is_traced
from ocp.runtime.errors import InputError, SolveError
from ocp.runtime.settings import own_settings

# How often the direct mesh is refined before a failure or a disagreement is final.
_MAX_REFINEMENTS = 5
# Optima within this many mesh errors of the best could overtake it, and are refined too.
_RIVALRY = 5.0
_MAX_RIVALS = 6
_MAX_EXTREMALS = 8


@own_settings()
def cross_check(
    problem: Problem,
    direct: Solver,
    indirect: Solver,
    *,
    independent: bool = False,
    guess: AnyGuess | None = None,
    throw: bool = True,
    progress: Callable[[str], None] | None = None,
) -> Report:
    """Solve by both methods, compare them, and replay the answer. Not traceable.

    Args:
        independent: start `indirect` on its own. By default the direct answer seeds it.
        guess: one more start for the direct solver. It adds to the search and never replaces it.
        throw: raise `SolveError` unless the status is `solved`.
        progress: called with the name of each stage as it begins.
    """
    check_arguments(problem, direct, indirect)
    if is_traced(problem, guess):
        raise InputError(
            "cross_check cannot run under jit, vmap or grad. Run it outside, and pass its "
            "solution to ocp.solve as `guess`."
        )
    taken = prepared(problem)
    check_limits(taken, mesh=False)
    check = _Check(direct, indirect, independent, progress or (lambda stage: None))
    taken = charted(taken, direct, indirect)
    report = check.run(taken, as_guess(guess, taken))
    if (solution := reviewed(report.solution)).status.reason is not report.status.reason:
        report = replace(report, solution=solution, message=explain(solution))
    ours, theirs = (x and left(x, problem) for x in (report.direct, report.indirect))
    report = replace(report, solution=left(report.solution, problem), direct=ours, indirect=theirs)
    options: dict[str, Any] = {"independent": independent, "throw": False, "progress": progress}
    report = over_the_range(
        report, lambda other, guess: cross_check(other, direct, indirect, guess=guess, **options)
    )
    if throw and not report.status.solved:
        raise SolveError(report.message, report.solution)
    return report


@dataclass
class _Check:
    direct: Solver
    indirect: Solver
    independent: bool
    progress: Callable[[str], None]

    def run(self, problem: Problem, guess: Solution | None) -> Report:
        if idle := idle_solution(problem):
            return unchecked(idle, "The start is the target, so nothing needs to be done.")
        if ruled := ruled_out(problem):
            return ruled
        if can_be_searched(problem):
            self.progress("direct solver")
            optima = self.direct.search(problem, None)
            if guess is not None:
                optima = ranked([*optima, *self.direct.search(problem, guess)])
            report = self._from(problem, optima)
            if not _is_settled(report):
                report = best_of(report, closed_form(problem))
        else:
            self.progress("protocol in closed form")
            report = closed_form(problem) or self._from(problem, [no_solution(problem)])
        return report if _is_settled(report) and not _is_a_tie(report) else concluded(report)

    def _from(self, problem: Problem, optima: list[Solution]) -> Report:
        """From the direct solver's optima, or its failure."""
        fastest = None
        if (quickest := problem.quickest()) is not None and _is_hurried(optima):
            self.progress("minimal time")
            quickest = charted(quickest, self.direct, self.indirect)
            optima, fastest = through_fastest(problem, quickest, self.direct, optima, self._sharpen)
        best, others = self.confirm(problem, optima)
        least = None if fastest is None else float(fastest.cost)
        return replace(best, extremals=self._extremals(best, others), minimal_time=least)

    def _sharpen(self, roots: list[Solution]) -> Solution:
        return replace(self, independent=False).confirm(roots[0].problem, roots)[0].solution

    def confirm(self, problem: Problem, optima: list[Solution]) -> tuple[Report, list[Solution]]:
        """Check the direct solver's best optima by shooting, and report on the best of all. The
        other optima come with it."""
        if optima[0].status.reason in (Reason.too_short, Reason.upper_bound):
            return unchecked(optima[0], explain(optima[0])), []
        if not optima[0].status.solved:
            if problem.least_time and (caveat := problem.caveat()):
                raise InputError(f"No protocol was found. {caveat}")
            return unchecked(
                optima[0], f"No start of the direct solver succeeded. {explain(optima[0])}"
            ), []

        self.progress("refining the mesh")
        pairs, others = self._rivals(optima)
        alone = self._alone(problem, pairs[0][1])
        self.progress("shooting and replay")
        reports = [self._settle(*pairs[0], alone)]
        for coarse, fine in pairs[1:]:
            if any(_is_same(report, coarse, fine) for report in reports):
                continue
            if (
                alone is None
                and fine.cost - abs(coarse.cost - fine.cost) < reports[0].solution.cost
            ):
                reports.append(self._settle(coarse, fine, None))
            else:
                others.append(fine)
        best = min(reports, key=_rank)
        others += [report.solution for report in reports if report is not best]
        return best, others

    def _extremals(self, best: Report, others: list[Solution]) -> tuple[Extremal, ...]:
        """The next best optima, each made exact by shooting where that succeeds. In a chart that
        would take longer than all the rest, so there they keep their mesh error."""
        others = sorted(others, key=lambda solution: float(solution.cost))[:_MAX_EXTREMALS]
        if others and best.indirect is not None and not isinstance(best.solution.problem, Charted):
            exact = (self.indirect.search(other.problem, other)[0] for other in others)
            others = [b if b.status.solved else a for a, b in zip(others, exact, strict=True)]
        solved = [
            replace(other, status=Status(Reason.solved)) for other in [best.solution, *others]
        ]
        return tuple(
            Extremal(float(s.cost), s.arcs) for s in ranked(solved) if s.cost > best.solution.cost
        )

    def _rivals(
        self, optima: list[Solution]
    ) -> tuple[list[tuple[Solution, Solution]], list[Solution]]:
        """The optima that could be the best, each with its refinement; and the rest."""
        pairs: list[tuple[Solution, Solution]] = []
        for index, coarse in enumerate(optima):
            error = max((abs(a.cost - b.cost) for a, b in pairs), default=0.0)
            if pairs and (index >= _MAX_RIVALS or coarse.cost > optima[0].cost + _RIVALRY * error):
                break
            pairs.append((coarse, self._finer(coarse) or coarse))
        return sorted(pairs, key=lambda pair: float(pair[1].cost)), optima[len(pairs) :]

    def _finer(self, solution: Solution) -> Solution | None:
        finer = self.direct.refine(solution)
        return finer if finer is not None and finer.status.solved else None

    def _alone(self, problem: Problem, direct: Solution) -> Solution | None:
        if not self.independent or self.indirect.objection(problem, direct):
            return None
        self.progress("shooting from its own start")
        return self.indirect.search(problem, None)[0]

    def _settle(self, coarse: Solution, fine: Solution, alone: Solution | None) -> Report:
        """Compare, and refine the direct mesh for as long as that might end a difference. Where
        shooting has moved on to a better optimum, the direct solver starts again from there."""
        hopeless = alone is not None and not alone.status.solved
        report = judge(self.indirect, coarse, fine, alone)
        for _ in range(_MAX_REFINEMENTS - 1):  # `fine` is the first.
            if report.status.solved or hopeless:
                break
            if alone is None and _is_outdone(report):
                again = self.direct.search(fine.problem, report.indirect)[0]
                fine = again if again.status.solved else fine
            if fine is coarse or (finer := self._finer(fine)) is None:
                break
            coarse, fine = fine, finer
            report = judge(self.indirect, coarse, fine, alone)
        return report


def _is_settled(report: Report) -> bool:
    """A disagreement counts, since no other protocol should hide it."""
    return report.status.reason in (Reason.solved, Reason.too_short, Reason.disagreement)


def _is_a_tie(report: Report) -> bool:
    """Two protocols of one cost, as where many are optimal. Only a bound can tell."""
    return report.status.reason is Reason.disagreement and report.comparisons["cost"].passed


def _is_same(report: Report, coarse: Solution, fine: Solution) -> bool:
    """Whether these are only other meshes' pictures of an optimum that is confirmed already."""
    if not report.status.solved or report.indirect is None or fine.cost < report.solution.cost:
        return False
    return all(x.passed for x in compare(coarse, fine, report.indirect).values())


def _is_outdone(report: Report) -> bool:
    if report.status.reason is not Reason.disagreement or _is_a_tie(report):
        return False
    return bool(report.direct and report.solution.cost < report.direct.cost)


def _is_hurried(optima: list[Solution]) -> bool:
    """The marks of a duration near the minimum: failure, rival optima, or life on the bounds."""
    return len(optima) > 1 or not optima[0].status.solved or share_on_bounds(optima[0]) > 0.5


def _rank(report: Report) -> float:
    """By cost, with a confirmed optimum ahead of an unconfirmed one that is no better."""
    return float(report.solution.cost) - bool(report.status.solved) * cost_floor(report.solution)
