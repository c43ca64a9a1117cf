"""Reactors, regulators, microfluidics and economics."""

from math import exp, inf, pi
from typing import Any

from experiments.suite.entry import Entry, constant


def bioreactor(xp: Any) -> Entry:
    """The most methane in 20 days from a digester fed on sunlit algae, from Bocop. The states are
    algae, substrate and bacteria, and each starts anywhere in a range."""
    least, most = [0.05, 0.5, 0.5], [0.25, 5.0, 3.0]

    def digestion(x: Any) -> Any:
        return 0.1 * x[1] / (x[1] + 0.05) * x[2]

    def dynamics(t: Any, x: Any, u: Any) -> list[Any]:
        algae, substrate, bacteria = x
        daylight = xp.fmax(xp.sin(pi * t / 5), 0.0) ** 2
        return [
            algae * (daylight / (1 + algae) - 0.005 - u[0]),
            u[0] * (algae - substrate) - digestion(x),
            digestion(x) - u[0] * bacteria,
        ]

    def stock(start: Any, end: Any) -> list[Any]:
        return [least[i] - start[i] for i in range(3)] + [start[i] - most[i] for i in range(3)]

    return Entry(
        dynamics=dynamics,
        initial=[None, None, None],
        lower=[0.0],
        upper=[1.0],
        duration=200.0,
        running_cost=lambda t, x, u: -digestion(x) / 3,
        state_lower=[0.0, 0.0, 0.001],
        boundary_inequality=stock,
        timed=True,
        published=-12.925452,
        guess=constant([50.0] * 3, [0.5]),
    )


def dielectrophoretic_particle(xp: Any) -> Entry:
    """The quickest transport of a particle by the dipole that a field induces in it.
    From Chang, Petit and Rouchon (2006)."""
    return Entry(
        dynamics=lambda x, u: [u[0] * (x[1] - 0.75 * u[0]), u[0] - x[1]],
        initial=[1.0, 0.0],
        target=[2.0, None],
        lower=[-1.0],
        upper=[1.0],
        least_time=True,
        published=7.8113237,
        guess=constant([1.0, 0.5], [0.5]),
        guess_duration=8.0,
    )


def insurance(xp: Any) -> Entry:
    """The health insurance of greatest expected utility, from Bocop. Time is the illness's
    severity, and the states are indemnity, expense, expected payout and the constant premium.

    The suite has four more controls, each fixed by an equation. They are substituted here, and
    their bounds make up the path constraint.
    """

    def density(t: Any) -> Any:
        return 0.25 * xp.exp(-0.25 * t) + exp(-2.5) / 10

    def welfare(t: Any, x: Any) -> tuple[Any, Any, Any, Any]:
        """Revenue, health, utility and the marginal utility of revenue."""
        indemnity, expense, _, premium = x
        revenue = 1 - premium + indemnity - expense
        health = 1.5 - 0.2 * t / (1 + expense**2)
        want = xp.exp(-10 * revenue)
        return revenue, health, 1 - want + health, 10 * want

    def dynamics(t: Any, x: Any, u: Any) -> list[Any]:
        *_, marginal = welfare(t, x)
        benefit = 0.4 * t * x[1] / (1 + x[1] ** 2) ** 2
        return [(1 - benefit / marginal) * u[0], u[0], x[0] * density(t), 0.0]

    def path(t: Any, x: Any, u: Any) -> list[Any]:
        revenue, health, utility, marginal = welfare(t, x)
        return [-revenue, -health, -utility, 0.001 - marginal]

    return Entry(
        dynamics=dynamics,
        initial=[0.0, 0.001, 0.0, None],
        lower=[0.0],
        upper=[25.0],
        duration=10.0,
        running_cost=lambda t, x, u: -welfare(t, x)[2] * density(t),
        state_lower=[0.0, 0.0, -inf, 0.0],
        state_upper=[1.5, 1.5, inf, inf],
        path=path,
        boundary=lambda start, end: [end[2] - end[3]],
        timed=True,
        published=-2.0592143,
        guess=constant([0.1] * 4, [0.1]),
    )


def jackson(xp: Any) -> Entry:
    """The mix of two catalysts along a reactor that yields the most C from A ⇌ B → C.
    From Jackson, through Bocop."""

    def dynamics(x: Any, u: Any) -> list[Any]:
        first, second = u[0] * (x[0] - 10 * x[1]), (1 - u[0]) * x[1]
        return [-first, first - second, second]

    return Entry(
        dynamics=dynamics,
        initial=[1.0, 0.0, 0.0],
        lower=[0.0],
        upper=[1.0],
        duration=4.0,
        terminal_cost=lambda x: -x[2],
        state_lower=[0.0] * 3,
        state_upper=[1.1] * 3,
        published=-0.19182195,
        guess=constant([0.1] * 3, [0.1]),
    )


def robbins(xp: Any) -> Entry:
    """A triple integrator that touches its floor infinitely often. From Robbins, through Bocop."""
    return Entry(
        dynamics=lambda x, u: [x[1], x[2], u[0]],
        initial=[1.0, -2.0, 0.0],
        target=[0.0, 0.0, 0.0],
        lower=[-inf],
        upper=[inf],
        duration=10.0,
        running_cost=lambda x, u: 3 * x[0] + u[0] ** 2 / 2,
        state_lower=[0.0, -inf, -inf],
        published=19.466633,
        guess=constant([0.1] * 3, [0.1]),
    )


def vanderpol(xp: Any) -> Entry:
    """A quadratic regulator for the Van der Pol oscillator. From Bocop."""
    return Entry(
        dynamics=lambda x, u: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]],
        initial=[1.0, 0.0],
        lower=[-inf],
        upper=[inf],
        duration=2.0,
        running_cost=lambda x, u: (x[0] ** 2 + x[1] ** 2 + u[0] ** 2) / 2,
        published=1.0478116,
        guess=constant([0.1, 0.1], [0.1]),
    )
