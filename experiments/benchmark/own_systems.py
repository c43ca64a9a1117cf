"""Users' whole scripts, on systems of one to four states.

python -m experiments.benchmark.own_systems NAME
"""

import sys
from typing import Any

import jax.numpy as jnp

import direct_methods
import ocp
import pmp

SYSTEMS: dict[str, dict[str, Any]] = {
    "fishery": {  # The largest harvest that leaves a given stock.
        "system": lambda x, effort: x * (1 - x - effort),
        "running_cost": lambda x, effort: -effort * x[0],
        "initial": [0.9],
        "target": [0.6],
        "lower": 0,
        "upper": 1,
        "duration": 5,
    },
    "pendulum": {  # Raise it by a radian, with the least effort.
        "system": lambda x, torque: jnp.array([x[1], torque - jnp.sin(x[0]) - 0.1 * x[1]]),
        "running_cost": lambda x, torque: torque**2,
        "initial": [0, 0],
        "target": [1, 0],
        "lower": -1,
        "upper": 1,
        "duration": 4,
    },
    "oscillator": {  # Calm Van der Pol's, with a floor under its speed.
        "system": lambda x, u: jnp.array([(1 - x[1] ** 2) * x[0] - x[1] + u, x[0]]),
        "running_cost": lambda x, u: x @ x + u**2,
        "initial": [0, 1],
        "lower": -1,
        "upper": 1,
        "state_lower": [-0.3, -jnp.inf],
        "duration": 8,
    },
    "car": {  # Change lanes, with the least steering.
        "system": lambda x, turn: jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), turn]),
        "running_cost": lambda x, turn: turn**2,
        "initial": [0, 0, 0],
        "target": [None, 1, 0],
        "lower": -0.6,
        "upper": 0.6,
        "duration": 3,
    },
    "crane": {  # Move a hanging load, with a limit on the trolley's speed.
        "system": lambda x, a: jnp.array([x[1], a, x[3], -jnp.sin(x[2]) - a * jnp.cos(x[2])]),
        "running_cost": lambda x, a: a**2,
        "initial": [0, 0, 0, 0],
        "target": [1, 0, 0, 0],
        "lower": -1,
        "upper": 1,
        "state_upper": [jnp.inf, 0.2, jnp.inf, jnp.inf],
        "duration": 7,
    },
}


def checked(name: str, **options: Any) -> ocp.Report:
    problem = ocp.control_problem(**SYSTEMS[name])
    return ocp.cross_check(problem, direct_methods.InteriorPoint(), pmp.Shooting(), **options)


if __name__ == "__main__":
    ocp.enable_cache()
    print(checked(sys.argv[1]).solution)
