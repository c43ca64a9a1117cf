"""A problem in a built-in trap as a flat set of options, which flags, tables and files all give."""

from typing import Any

from ocp.physics.anatomy import Anatomy, assembled
from ocp.physics.ends import EQUILIBRIUM
from ocp.physics.tolerance import Tolerance
from ocp.physics.transition import Transition, minimal_time, minimal_work

_OF_THE_TRAP = ("model", "other_axes", "waist", "response_time")


def transition(
    duration: float | None = None, tolerance: dict[str, float] | None = None, **options: Any
) -> Transition:
    """Minimal work if there is a duration, and else minimal time."""
    system = assembled(**{name: options.pop(name) for name in _OF_THE_TRAP if name in options})
    options |= {"system": system, "tolerance": Tolerance(**tolerance) if tolerance else None}
    if duration is None:
        return minimal_time(**options)
    return minimal_work(**options, duration=duration)


def options_of(problem: Transition) -> dict[str, Any]:
    """What `transition` needs in order to make it again, as plain numbers."""
    anatomy = Anatomy.of(problem.system)
    numbers = {
        **{name: getattr(problem, name) for name in ("k_i", "k_f", "k_min", "k_max", "duration")},
        "response_time": anatomy.response_time,
        "u1_max": problem.u1_max,
        "waist": anatomy.beam.waist,
    }
    options: dict[str, Any] = {name: float(x) for name, x in numbers.items() if x is not None}
    if anatomy.beam.axes > 1:
        options["other_axes"] = anatomy.beam.other_axes.tolist()
    if (tolerance := problem.tolerance) is not None:
        names = ("frequency", "damping", "miss")
        options["tolerance"] = {name: float(getattr(tolerance, name)) for name in names}
    if problem.end != EQUILIBRIUM:
        options["end"] = problem.end
    return {"model": anatomy.model, **options}
