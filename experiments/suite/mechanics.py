"""Structures, machines and ground vehicles."""

from math import inf, pi
from typing import Any

from experiments.suite.entry import Entry, constant, line


def beam(xp: Any) -> Entry:
    """The least bending energy of a clamped beam under a ceiling. From Bocop."""
    return Entry(
        dynamics=lambda x, u: [x[1], u[0]],
        initial=[0.0, 1.0],
        target=[0.0, -1.0],
        lower=[-inf],
        upper=[inf],
        duration=1.0,
        running_cost=lambda x, u: u[0] ** 2,
        state_lower=[0.0, -inf],
        state_upper=[0.1, inf],
        published=8.8892818,
        guess=constant([0.05, 0.1], [0.1]),
    )


def brachistochrone(xp: Any) -> Entry:
    """The quickest slide between two points, after Dymos. The control is the angle from straight
    down, and its box forbids the final climb of the free cycloid."""

    def dynamics(x: Any, u: Any) -> list[Any]:
        speed, down = x[2], xp.cos(u[0])
        return [speed * xp.sin(u[0]), -speed * down, 9.80665 * down]

    return Entry(
        dynamics=dynamics,
        initial=[0.0, 10.0, 0.0],
        target=[10.0, 5.0, None],
        lower=[-1.57],
        upper=[1.57],
        least_time=True,
        published=1.8029320,
        guess=line([0.0, 10.0, 0.0], [10.0, 5.0, 10.0], [1.57]),
        guess_duration=2.0,
    )


def bryson_denham(xp: Any) -> Entry:
    """The least effort that turns a mass round short of a wall. From Bryson and Denham."""
    return Entry(
        dynamics=lambda x, u: [x[1], u[0]],
        initial=[0.0, 1.0],
        target=[0.0, -1.0],
        lower=[-inf],
        upper=[inf],
        duration=1.0,
        running_cost=lambda x, u: u[0] ** 2 / 2,
        state_upper=[1 / 9, inf],
        published=4.0001434,
        guess=constant([0.0, 0.0], [0.0]),
    )


def cart_pendulum(xp: Any) -> Entry:
    """The quickest swing-up of a rod on a cart, after the Fatrop benchmarks. The suite's equations
    are not Newton's: their force balance uses a trial acceleration, which is a free parameter."""
    gravity, cart = 9.81, 0.5

    def dynamics(x: Any, u: Any) -> list[Any]:
        _, speed, angle, spin, trial = x
        sin, cos = xp.sin(angle), xp.cos(angle)

        def swing(acceleration: Any) -> Any:
            """The angular acceleration of a uniform rod of unit mass and length."""
            return -1.5 * (acceleration * cos + gravity * sin)

        reaction = trial + swing(trial) * cos / 2 - spin * sin
        acceleration = 2 * trial + (reaction - u[0]) / cart
        return [speed, acceleration, spin, swing(acceleration), 0.0]

    return Entry(
        dynamics=dynamics,
        initial=[0.0, None, 0.0, 0.0, None],
        target=[None, None, pi, 0.0, None],
        lower=[-5.0],
        upper=[5.0],
        least_time=True,
        state_lower=[-1.0, -2.0, -inf, -inf, -inf],
        state_upper=[1.0, 2.0, inf, inf, inf],
        published=1.7439656,
        guess=constant([0.1] * 5, [0.1]),
        guess_duration=1.0,
    )


def chain(xp: Any) -> Entry:
    """The shape of a hanging chain of length 4, from COPS. Time is the horizontal position, the
    control is the slope, and the states are height, potential energy and length."""

    def dynamics(x: Any, u: Any) -> list[Any]:
        arc = xp.sqrt(1 + u[0] ** 2)
        return [u[0], x[0] * arc, arc]

    def parabola(s: float) -> tuple[list[float], list[float]]:
        height, slope = 1 - 2 * s + 4 * s**2, 8 * s - 2
        return [height, height * slope, slope], [slope]

    return Entry(
        dynamics=dynamics,
        initial=[1.0, 0.0, 0.0],
        target=[3.0, None, 4.0],
        lower=[-inf],
        upper=[inf],
        duration=1.0,
        terminal_cost=lambda x: x[1],
        published=5.0685778,
        guess=parabola,
    )


def double_oscillator(xp: Any) -> Entry:
    """Two driven masses, calmed by an adjustable damper. The initial velocities are free.
    From Coudurier, Lepreux and Petit (2018)."""

    def dynamics(t: Any, x: Any, u: Any) -> list[Any]:
        heavy, light, heavy_speed, light_speed = x
        coupling = 3 * (light - heavy)
        friction = 0.5 * (1 - u[0]) * light_speed
        return [
            heavy_speed,
            light_speed,
            (xp.sin(t) - 100 * heavy + coupling) / 100,
            -(coupling + friction) / 2,
        ]

    return Entry(
        dynamics=dynamics,
        initial=[0.0, 0.0, None, None],
        lower=[-1.0],
        upper=[1.0],
        duration=2 * pi,
        running_cost=lambda t, x, u: (x[0] ** 2 + x[1] ** 2 + u[0] ** 2) / 2,
        timed=True,
        published=9.1092303e-4,
        guess=constant([0.1] * 4, [0.1]),
    )


def electric_vehicle(xp: Any) -> Entry:
    """The least energy for a trip along a hilly road. From Petit and Sciarretta (2011)."""

    def dynamics(x: Any, u: Any) -> list[Any]:
        position, speed = x
        hill = 3 + position * (0.4 + position * (0.1 * position - 1))
        return [speed, u[0] - hill - 0.1 - 0.001 * speed**2]

    return Entry(
        dynamics=dynamics,
        initial=[0.0, 0.0],
        target=[10.0, 0.0],
        lower=[-inf],
        upper=[inf],
        duration=1.0,
        running_cost=lambda x, u: u[0] * (x[1] + u[0]),
        published=1228.5993,
        guess=constant([0.1, 0.1], [0.1]),
    )


def mountain_car(xp: Any) -> Entry:
    """The quickest way out of a valley for a car too weak to climb it directly. From Dymos."""
    return Entry(
        dynamics=lambda x, u: [x[1], 0.001 * u[0] - 0.0025 * xp.cos(3 * x[0])],
        initial=[-0.5, 0.0],
        target=[0.5, None],
        lower=[-1.0],
        upper=[1.0],
        least_time=True,
        state_lower=[-1.2, -0.07],
        state_upper=[0.5, 0.07],
        boundary_inequality=lambda start, end: [-end[1]],
        published=102.38099,
        guess=constant([-0.5, 0.0], [0.0]),
        guess_duration=110.0,
    )


def robot(xp: Any) -> Entry:
    """The quickest third of a turn for a sliding arm, from COPS. The states are its reach, azimuth
    and polar angle, each followed by its rate."""
    length = 5.0
    start = [4.5, 0.0, 0.0, 0.0, pi / 4, 0.0]
    end = [4.5, 0.0, 2 * pi / 3, 0.0, pi / 4, 0.0]

    def dynamics(x: Any, u: Any) -> list[Any]:
        inertia = (x[0] ** 3 + (length - x[0]) ** 3) / 3
        about_vertical = inertia * (xp.sin(x[4]) ** 2 + 1e-9)
        return [x[1], u[0] / length, x[3], u[1] / about_vertical, x[5], u[2] / inertia]

    return Entry(
        dynamics=dynamics,
        initial=[*start],
        target=[*end],
        lower=[-1.0] * 3,
        upper=[1.0] * 3,
        least_time=True,
        state_lower=[0.0, -inf, -pi, -inf, 0.0, -inf],
        state_upper=[length, inf, pi, inf, pi, inf],
        published=9.1411255,
        guess=line(start, end, [0.0] * 3),
        guess_duration=9.1,
    )
