"""Aircraft and spacecraft."""

from math import inf, pi, radians
from typing import Any

from experiments.suite.entry import Entry, constant, line


def balanced_field(xp: Any) -> Entry:
    """The shortest climb to 35 ft with one engine out, after Dymos. The states are range, speed,
    height and climb angle, in SI units, and the control is the angle of attack."""
    mass, gravity, thrust = 79015.8, 9.80665, 120102.0

    def dynamics(x: Any, u: Any) -> list[Any]:
        _, speed, height, climb = x
        pressure_force = 1.225 * 124.7 * speed**2 / 2
        lift = 0.5 + 1.5 * u[0] / 0.1745
        clearance = 33 * xp.fabs((height + 1) / 17.85) ** 1.5
        drag = 0.03 + lift**2 / (pi * 9.45 * 0.801) * clearance / (1 + clearance)
        along = (thrust * xp.cos(u[0]) - pressure_force * drag) / mass - gravity * xp.sin(climb)
        across = (thrust * xp.sin(u[0]) + pressure_force * lift) / mass - gravity * xp.cos(climb)
        return [speed * xp.cos(climb), along, speed * xp.sin(climb), across / speed]

    return Entry(
        dynamics=dynamics,
        initial=[600.0, 70.0, 0.0, 0.0],
        target=[None, None, 10.668, 0.0873],
        lower=[0.0],
        upper=[0.2618],
        terminal_cost=lambda x: x[0],
        state_lower=[-inf, 1.0, 0.0, -inf],
        published=771.01140,
        guess=constant([600.0, 80.0, 5.334, 0.0873], [0.1]),
        guess_duration=10.0,
    )


def ducted_fan(xp: Any) -> Entry:
    """A sidestep of a planar fan with limited tilt, from Graichen and Petit (2009). The cost has
    the mean effort, so the last two states are the effort's integral and a clock."""

    def dynamics(x: Any, u: Any) -> list[Any]:
        side, main = u
        sin, cos = xp.sin(x[4]), xp.cos(x[4])
        across, up = (side * cos - main * sin) / 2.2, (side * sin + main * cos - 4) / 2.2
        return [x[1], across, x[3], up, x[5], 4 * side, 2 * side**2 + main**2, 1.0]

    pose = [0.1, 0.1, -0.1, 0.1, 0.1, 0.1]
    return Entry(
        dynamics=dynamics,
        initial=[0.0] * 8,
        target=[1.0, 0.0, 0.0, 0.0, 0.0, 0.0, None, None],
        lower=[-5.0, 0.0],
        upper=[5.0, 17.0],
        running_cost=lambda x, u: 1000.0,
        # The suite's least duration, 0.1, keeps this finite at the initial state.
        terminal_cost=lambda x: x[6] / xp.fmax(x[7], 0.1),
        state_lower=[-inf] * 4 + [-pi / 6] + [-inf] * 3,
        state_upper=[inf] * 4 + [pi / 6] + [inf] * 3,
        published=1831.8279,
        guess=line([*pose, 0.0, 0.0], [*pose, 1.53, 1.5], [0.1, 1.0]),
        guess_duration=1.5,
    )


def glider(xp: Any) -> Entry:
    """The longest flight of a hang glider through a thermal, for 100 m of height. From COPS.
    The control is the lift coefficient."""

    def dynamics(x: Any, u: Any) -> list[Any]:
        distance, _, forward, upward = x
        offset = (distance / 100 - 2.5) ** 2
        rise = upward - 2.5 * (1 - offset) * xp.exp(-offset)
        rate = 1.13 * 14 / (2 * 100) * xp.sqrt(forward**2 + rise**2)
        lift, drag = rate * u[0], rate * (0.034 + 0.069662 * u[0] ** 2)
        return [forward, upward, -lift * rise - drag * forward, lift * forward - drag * rise - 9.81]

    trim = [13.23, -1.288]
    return Entry(
        dynamics=dynamics,
        initial=[0.0, 1000.0, *trim],
        target=[None, 900.0, *trim],
        lower=[0.0],
        upper=[1.4],
        terminal_cost=lambda x: -x[0],
        state_lower=[0.0, -inf, 0.0, -inf],
        published=-1247.9784,
        guess=line([0.0, 1000.0, *trim], [1248.0, 900.0, *trim], [1.0]),
        guess_duration=100.0,
    )


def moonlander(xp: Any) -> Entry:
    """The quickest hop of a planar lander with two thrusters, after the Fatrop benchmarks.
    Its final tilt and spin are free."""
    gravity = 9.81

    def dynamics(x: Any, u: Any) -> list[Any]:
        thrust, tilt = u[0] + u[1], x[4]
        across, up = -thrust * xp.sin(tilt), thrust * xp.cos(tilt) - gravity
        return [x[2], x[3], across, up, x[5], 5 * (u[1] - u[0])]

    return Entry(
        dynamics=dynamics,
        initial=[0.0] * 6,
        target=[5.0, 5.0, 0.0, 0.0, None, None],
        lower=[0.0, 0.0],
        upper=[2 * gravity] * 2,
        least_time=True,
        published=0.96181005,
        guess=constant([0.1] * 6, [5.0, 5.0]),
        guess_duration=0.5,
    )


def rocket(xp: Any) -> Entry:
    """Goddard's highest vertical ascent, from COPS. The states are height, speed and mass."""

    def dynamics(x: Any, u: Any) -> list[Any]:
        height, speed, mass = x
        drag = 310 * speed**2 * xp.exp(500 * (1 - height))
        return [speed, (u[0] - drag) / mass - 1 / height**2, -2 * u[0]]

    return Entry(
        dynamics=dynamics,
        initial=[1.0, 0.0, 1.0],
        target=[None, None, 0.6],
        lower=[0.0],
        upper=[3.5],
        terminal_cost=lambda x: -x[0],
        state_lower=[1.0, 0.0, 0.6],
        state_upper=[inf, inf, 1.0],
        published=-1.0128350,
        guess=lambda s: ([1.0, s * (1 - s), 1 - 0.4 * s], [1.75]),
        guess_duration=1.0,
    )


def space_shuttle(xp: Any) -> Entry:
    """The re-entry of greatest cross-range, from Betts, with no heating limit. Height is in 10⁵ ft,
    speed in 10⁴ ft/s and time in seconds. The controls are the angles of attack and bank."""
    mass, steepest = 203000 / 32.174, radians(89)

    def dynamics(x: Any, u: Any) -> list[Any]:
        height, speed = 1e5 * x[0], 1e4 * x[3]
        latitude, climb, heading = x[2], x[4], x[5]
        attack, bank = u[0] * 180 / pi, u[1]
        radius = 20902900 + height
        gravity = 1.4076539e16 / radius**2
        load = 0.002378 * xp.exp(-height / 23800) * 2690 * speed**2 / (2 * mass)
        lift = load * (0.029244 * attack - 0.20704)
        drag = load * (0.07854 - 6.1592e-3 * attack + 6.21408e-4 * attack**2)
        orbit = speed * xp.cos(climb) / radius
        eastward = orbit * xp.sin(heading) / xp.cos(latitude)
        return [
            speed * xp.sin(climb) / 1e5,
            eastward,
            orbit * xp.cos(heading),
            -(drag + gravity * xp.sin(climb)) / 1e4,
            orbit + (lift * xp.cos(bank) - gravity * xp.cos(climb)) / speed,
            eastward * xp.sin(latitude) + lift * xp.sin(bank) / (speed * xp.cos(climb)),
        ]

    start = [2.6, 0.0, 0.0, 2.56, radians(-1), pi / 2]
    return Entry(
        dynamics=dynamics,
        initial=[*start],
        target=[0.8, None, None, 0.25, radians(-5), None],
        lower=[-pi / 2, -steepest],
        upper=[pi / 2, radians(1)],
        terminal_cost=lambda x: -x[2],
        state_lower=[0.0, -2 * pi, -steepest, 1e-4, -steepest, -2 * pi],
        state_upper=[inf, 2 * pi, steepest, inf, steepest, 2 * pi],
        published=-0.59587501,
        guess=line(start, [0.8, 0.0, 0.0, 0.25, radians(-5), pi / 2], [0.0, 0.0]),
        guess_duration=2000.0,
    )


def steering(xp: Any) -> Entry:
    """The quickest way to level flight at a given height and speed, by turning a thrust of fixed
    size. From COPS."""
    return Entry(
        dynamics=lambda x, u: [x[2], x[3], 100 * xp.cos(u[0]), 100 * xp.sin(u[0])],
        initial=[0.0, 0.0, 0.0, 0.0],
        target=[None, 5.0, 45.0, 0.0],
        lower=[-pi / 2],
        upper=[pi / 2],
        least_time=True,
        published=0.55457186,
        guess=line([0.0] * 4, [0.0, 3.0, 27.0, 0.0], [0.0]),
        guess_duration=0.6,
    )
