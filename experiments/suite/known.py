"""Problems whose optima are known to more digits than the suite gives, or that it lacks."""

from collections.abc import Callable
from dataclasses import replace
from math import inf, pi
from typing import Any

from experiments.suite import mechanics
from experiments.suite.entry import Entry, constant, line


def boxed_beam(xp: Any) -> Entry:
    return replace(mechanics.beam(xp), lower=[-10.0], upper=[10.0], published=80 / 9)


def periodic_bioreactor(xp: Any) -> Entry:
    """One day of the digester, which must end as it began. From Bocop."""

    def digestion(x: Any) -> Any:
        return 0.1 * x[1] / (x[1] + 0.05) * x[2]

    def dynamics(t: Any, x: Any, u: Any) -> list[Any]:
        algae, substrate, bacteria = x
        growth = xp.fmax(xp.sin(pi * t / 5), 0.0) ** 2 / (1 + algae) - 0.005
        return [
            (growth - u[0]) * algae,
            u[0] * (algae - substrate) - digestion(x),
            digestion(x) - u[0] * bacteria,
        ]

    return Entry(
        dynamics=dynamics,
        initial=[None] * 3,
        lower=[0.0],
        upper=[1.0],
        duration=10.0,
        running_cost=lambda t, x, u: -digestion(x) / 3,
        state_lower=[0.0, 0.0, 0.001],
        boundary=lambda start, end: [start[i] - end[i] for i in range(3)],
        boundary_inequality=lambda start, end: [1 - start[0], 1 - start[2]],
        timed=True,
        published=-0.6141347,
        guess=constant([1.0] * 3, [0.1]),
    )


def costly_vehicle(xp: Any) -> Entry:
    """The electric vehicle with its cost in units a thousand times smaller."""
    entry = mechanics.electric_vehicle(xp)
    return replace(
        entry, running_cost=lambda x, u: 1000 * u[0] * (x[1] + u[0]), published=1.22859e6
    )


def hypersensitive(xp: Any) -> Entry:
    """Two brief layers at the ends of a long rest. From Rao and Mease (2000)."""
    return Entry(
        dynamics=lambda x, u: [u[0] - x[0] ** 3],
        initial=[1.5],
        target=[1.0],
        lower=[-inf],
        upper=[inf],
        duration=1e4,
        running_cost=lambda x, u: (x[0] ** 2 + u[0] ** 2) / 2,
        published=1.3308,
        guess=constant([0.0], [0.0]),
    )


def least_fuel(xp: Any) -> Entry:
    """The least ∫|u| that moves a mass from rest to rest, with a control for each direction."""
    return Entry(
        dynamics=lambda x, u: [x[1], u[0] - u[1]],
        initial=[0.0, 0.0],
        target=[1.0, 0.0],
        lower=[0.0, 0.0],
        upper=[1.0, 1.0],
        duration=3.0,
        running_cost=lambda x, u: u[0] + u[1],
        published=3 - 5**0.5,
        guess=line([0.0, 0.0], [1.0, 0.0], [0.1, 0.1]),
    )


KNOWN: dict[str, Callable[[Any], Entry]] = {
    build.__name__: build
    for build in (boxed_beam, periodic_bioreactor, costly_vehicle, hypersensitive, least_fuel)
}
