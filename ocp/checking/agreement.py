"""How far two solutions differ, and how much of that a mesh can explain.

Each tolerance is measured, not assumed: it is a multiple of what refining the direct solver's
mesh changed, plus what a staircase cannot represent.
"""

import numpy as np
from jaxtyping import Float

from ocp.checking.report import Comparison
from ocp.core.accuracy import cost_floor, cost_size, sizes_of
from ocp.core.flow import follow
from ocp.core.method import MAX_MISS
from ocp.core.problem import Problem
from ocp.core.solution import Solution
from ocp.core.statement import Scalar, State
from ocp.runtime.arrays import Array
from ocp.runtime.compilation import compiled

# If refining at least halves an error, the error left is no more than the change that it made.
_SAFETY = 2.0
# A replay's cost moves by about as much as it misses.
_REPLAY_COST = 2 * MAX_MISS
# The fewest steps in the replay of a system whose own step is not exact. Tsit5 samples a step at
# gaps of at most 0.58 of it, so no feature wider than 1e-5 of the duration can fall between them.
_REPLAY_STEPS = 60_000
# Two protocols whose levels are this close are on the same arc, whatever their labels.
_SAME_LEVEL = 0.01
# The cells over which a mesh smears a switch, and the least relative error granted to costates.
_SMEAR = 3
_COSTATE_FLOOR = 1e-4
_LEAST_COSTATE = 1e-3  # Costates that price the states below this share of the cost count as zero.
# With no second solver, refining must have stopped changing the cost to this relative degree.
_SETTLED = 2e-6


def compare(coarse: Solution, fine: Solution, exact: Solution) -> dict[str, Comparison]:
    """`fine` against `exact`, with the mesh error taken from `coarse` against `fine`."""
    shares = np.diff(_fractions(fine))
    steps = np.abs(np.diff(_levels(fine, _middles(_fractions(fine)))))
    beside = np.maximum(shares[1:], shares[:-1])
    switches = np.searchsorted(_fractions(fine), exact.switching_times / exact.duration)
    smear = _SMEAR * shares[np.clip(switches - 1, 0, len(shares) - 1)].sum()
    state, cost = sizes_of(exact)
    unit = state / max(np.abs(exact.costates * state).max(), _LEAST_COSTATE * cost)
    bend = np.abs(np.diff(unit * _costates(fine, _fractions(fine)), 2, axis=0)).max() / 2
    floors = {
        "cost": cost_floor(exact),
        "protocol": steps @ beside + smear / _SMEAR,
        "arcs": smear + _SMEAR * beside[np.diff(fine.kinds) != 0].sum(),
        "costates": bend + _COSTATE_FLOOR,
    }
    found, mesh_error = _distances(fine, exact, unit), _distances(coarse, fine, unit)
    return {
        name: Comparison(found[name], float(_SAFETY * mesh_error[name] + floor))
        for name, floor in floors.items()
    }


def compare_meshes(coarse: Solution, fine: Solution) -> dict[str, Comparison]:
    change = float(abs(fine.cost - coarse.cost))
    return {"cost": Comparison(change, _SETTLED * cost_size(fine))}


def replay(solution: Solution) -> dict[str, Comparison]:
    """The miss and the cost of the protocol alone, by an integrator that no solver uses."""
    problem, protocol = solution.problem, solution.protocol
    steps = 1 if problem.system.exact_step else _REPLAY_STEPS
    end = follow(problem, protocol, protocol.edges, steps)[-1]
    cost = protocol.duration if problem.least_time else end[-1] + _terminal_cost(problem, end[:-1])
    miss = problem.miss(end[:-1], sizes_of(solution).state)
    return {
        "replay_miss": Comparison(float(miss), MAX_MISS),
        "replay_cost": Comparison(
            float(abs(cost - solution.cost)), _REPLAY_COST * cost_size(solution)
        ),
    }


def _distances(mesh: Solution, other: Solution, costate_unit: State) -> dict[str, float]:
    """`protocol` is a mean over time, as a share of the box, and `arcs` a share of the time."""
    edges = np.union1d(_fractions(mesh), _fractions(other))
    middles, shares = _middles(edges), np.diff(edges)
    apart = np.abs(_levels(mesh, middles) - _levels(other, middles))
    kinds = [s.kinds[s.protocol.piece_at(middles * s.duration)] for s in (mesh, other)]
    nodes = _fractions(other)
    return {
        "cost": float(abs(mesh.cost - other.cost)),
        "protocol": float(apart @ shares),
        "arcs": float(((kinds[0] != kinds[1]) & (apart > _SAME_LEVEL)) @ shares),
        "costates": float(
            np.abs(costate_unit * (_costates(mesh, nodes) - _costates(other, nodes))).max()
        ),
    }


def _fractions(solution: Solution) -> Float[Array, " edges"]:
    return solution.protocol.edges / solution.duration


def _middles(edges: Float[Array, " edges"]) -> Float[Array, " edges-1"]:
    return (edges[1:] + edges[:-1]) / 2


def _levels(solution: Solution, fractions: Float[Array, " times"]) -> Float[Array, " times"]:
    problem = solution.problem
    controls = solution.protocol(fractions * solution.duration)
    return np.ravel((controls - problem.lower) / (problem.upper - problem.lower))


def _costates(solution: Solution, fractions: Float[Array, " times"]) -> Float[Array, "times state"]:
    columns = [np.interp(fractions, _fractions(solution), p) for p in solution.costates.T]
    return np.stack(columns, axis=1)


@compiled
def _terminal_cost(problem: Problem, final: State) -> Scalar:
    return problem.terminal_cost(final)
