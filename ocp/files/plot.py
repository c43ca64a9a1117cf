"""The figure of a solution in a trap, and the way to any other's."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float

from ocp.core.interpolation import canonical_path
from ocp.core.protocol import Protocol
from ocp.core.solution import SINGULAR, Solution
from ocp.files import style
from ocp.files.general_plot import general_plot
from ocp.files.solution_file import SavedSolution
from ocp.physics import units
from ocp.physics.anatomy import Anatomy
from ocp.physics.si_scales import Laboratory
from ocp.physics.thermodynamics import Thermodynamics, is_trap_problem, thermodynamics, trap_problem
from ocp.physics.transition import Transition
from ocp.runtime.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS_PER_RADIAN = 4
_POINTS = (500, 20_000)
_LONGEST_ARCS = 24  # characters that fit in the title


def plot(solution: Solution, laboratory: Laboratory | None = None) -> "Figure":
    """A Matplotlib figure. For a trap: the protocol within its bounds, the moments, the
    irreversible power and the switching function. For any other system: the controls and the
    states within their bounds, and the costates."""
    if not is_trap_problem(solution.problem) and laboratory is None:
        return general_plot(jax.device_get(solution))
    if laboratory is None and isinstance(solution, SavedSolution):
        laboratory = solution.laboratory
    solution = jax.device_get(solution)
    problem, protocol = (
        trap_problem(solution.problem, "A plot in laboratory units"),
        solution.protocol.trimmed(),
    )
    books, anatomy = (
        thermodynamics(problem, protocol, _times(problem, protocol)),
        Anatomy.of(problem.system),
    )
    per_s, time_unit = _scale(laboratory, solution.duration, "s")
    per_k, k_unit = _scale(laboratory, problem.k_max, "N/m")
    t = books.times * per_s

    figure, (top, moments, power, switching) = style.new_figure(
        4, size=(8.0, 8.6), layout=None, sharex=True
    )
    # Fixed margins: a layout engine would draw the figure twice.
    figure.subplots_adjust(left=0.125, right=0.835, top=0.945, bottom=0.065, hspace=0.16)
    figure.text(0.48, 0.965, _title(solution, books.work[-1], laboratory), ha="center", size=12)

    ends = np.concatenate([t[:1], t, t[-1:]])
    control = np.concatenate([[problem.k_i], protocol(books.times), [problem.k_f]]) * per_k
    if anatomy.response_time is not None:
        top.plot(ends, control, color=style.VERMILION, linewidth=1, label="command")
        top.plot(t, books.k * per_k, color=style.BLUE, label="stiffness")
    else:
        top.plot(ends, control, color=style.BLUE, label="stiffness")
    top.plot(t[[0, -1]], control[[0, -1]], "o", color=style.BLACK, markersize=4, label="start, end")
    style.shade_forbidden(top, problem.k_min * per_k, problem.k_max * per_k)
    top.set_ylabel(f"stiffness ({k_unit})" if laboratory else "stiffness k (γ²/m)")

    _moments(moments, t, problem, books)

    power.plot(t, books.irreversible_power / per_s, color=style.VERMILION)
    power.fill_between(t, books.irreversible_power / per_s, color=style.VERMILION, alpha=0.15)
    power.set_ylabel(f"irreversible power\n({f'kT/{time_unit}' if laboratory else 'kT γ/m'})")

    switching.axhline(0, color=style.GREY, linewidth=0.8)
    if solution.costates.any():
        sigma = canonical_path(solution, books.times)[2]
        if not anatomy.inertial:  # It is zero between the bounds, where only error would show.
            sigma = sigma * (solution.kinds[solution.protocol.piece_at(books.times)] != SINGULAR)
        switching.plot(t, sigma / (np.abs(sigma).max() or 1.0), color=style.GREEN)
    else:
        note = "This protocol has no costates."
        switching.text(0.5, 0.7, note, ha="center", transform=switching.transAxes)
        switching.set_yticks([])
    switching.set_ylabel("switching function\n(over its largest size)")
    switching.set_xlabel(f"time ({time_unit})" if laboratory else "time s (m/γ)")

    for panel in (top, moments):
        panel.legend(loc="center left", bbox_to_anchor=(1.0, 0.5), frameon=False)
    for panel in (moments, power, switching):
        _mark(panel, solution.switching_times * per_s)
    return figure


def _moments(
    panel: "Axes", t: Float[Array, " times"], problem: Transition, books: Thermodynamics
) -> None:
    anatomy = Anatomy.of(problem.system)
    final = anatomy.moments(problem.target[None])[0, :, 0]
    u1, u2, u3 = books.moments.T
    panel.plot(t, u1 / final[0], label="⟨x²⟩")
    if anatomy.inertial:
        panel.plot(t, u2 / np.sqrt(final[0]), linestyle="--", label="⟨xv⟩")
        panel.plot(t, u3, linestyle="-.", label="⟨v²⟩")
    for axis, colour in zip(range(1, len(final)), (style.ORANGE, style.PURPLE), strict=False):
        variance = books.axes[:, axis, 0] / final[axis]
        panel.plot(t, variance, color=colour, linewidth=1, label=f"⟨{'xyz'[axis]}²⟩")
    if problem.u1_max is not None:
        panel.axhline(problem.u1_max / final[0], color=style.GREY, linewidth=1, label="cap on ⟨x²⟩")
    both = "moments (x and v over their\nspreads in final equilibrium)"
    panel.set_ylabel(both if anatomy.inertial else "variance\n(over the final equilibrium)")


def _times(problem: Transition, protocol: Protocol) -> Float[Array, " times"]:
    """Enough points for the oscillations, with one on each side of every edge."""
    edges = protocol.edges
    radians = problem.radians(protocol)
    even = np.linspace(edges[0], edges[-1], int(np.clip(_POINTS_PER_RADIAN * radians, *_POINTS)))
    return np.unique(np.concatenate([even, edges, np.nextafter(protocol.jumps, -np.inf)]))


def _scale(laboratory: Laboratory | None, typical: float, unit: str) -> tuple[float, str]:
    """The factor from a scaled number to a readable unit, and that unit."""
    if laboratory is None:
        return 1.0, ""
    one = float(laboratory.to(1.0, unit))
    factor, name = units.prefixed(float(typical) * one, unit)
    return one * factor, name


def _title(solution: Solution, work: float, laboratory: Laboratory | None) -> str:
    duration = float(solution.duration)
    time = units.readable(duration / laboratory.damping, "s") if laboratory else f"{duration:.6g}"
    arcs = solution.arcs.replace("-", "−")
    arcs = f"arcs {arcs}" if len(arcs) <= _LONGEST_ARCS else f"{len(arcs)} arcs"
    if solution.problem.least_time:
        title = f"Least time: {time}, work {work:.5g} kT, {arcs}"
    else:
        title = f"Least work in {time}: {work:.5g} kT, {arcs}"
    return title if solution.status.solved else f"{title} ({solution.status.name})"


def _mark(panel: "Axes", times: Float[Array, " switches"]) -> None:
    if 0 < len(times) < _LONGEST_ARCS:
        along = panel.get_xaxis_transform()
        panel.vlines(times, 0, 1, transform=along, color=style.GREY, linewidth=0.7, linestyle=":")
