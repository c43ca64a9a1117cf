"""The 22 problems of control-toolbox/OptimalControlProblems.jl, as of its version 0.5.0.

Parameters and costs are those of its reference files, at commits 45f68e6, 14c8429, 21aa369,
5c580b3 and 2860e10. Equations and first guesses are those of 595ada8, 8c406af and their neighbours.

Each problem is a function of `jax.numpy` or `casadi`. The suite's bounds on a free duration are
inactive at every optimum, and are left out.
"""

from collections.abc import Callable
from typing import Any

from experiments.suite import flight, mechanics, processes
from experiments.suite.entry import Entry

PROBLEMS: dict[str, Callable[[Any], Entry]] = {
    "balanced_field": flight.balanced_field,
    "beam": mechanics.beam,
    "bioreactor": processes.bioreactor,
    "brachistochrone": mechanics.brachistochrone,
    "bryson_denham": mechanics.bryson_denham,
    "cart_pendulum": mechanics.cart_pendulum,
    "chain": mechanics.chain,
    "dielectrophoretic_particle": processes.dielectrophoretic_particle,
    "double_oscillator": mechanics.double_oscillator,
    "ducted_fan": flight.ducted_fan,
    "electric_vehicle": mechanics.electric_vehicle,
    "glider": flight.glider,
    "insurance": processes.insurance,
    "jackson": processes.jackson,
    "moonlander": flight.moonlander,
    "mountain_car": mechanics.mountain_car,
    "robbins": processes.robbins,
    "robot": mechanics.robot,
    "rocket": flight.rocket,
    "space_shuttle": flight.space_shuttle,
    "steering": flight.steering,
    "vanderpol": processes.vanderpol,
}
