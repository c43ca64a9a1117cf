"""solution.json, which holds a whole solution as plain numbers."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from ocp.core.protocol import Protocol
from ocp.core.solution import ARC_SYMBOLS, Solution
from ocp.core.status import Reason, Status
from ocp.physics.si_scales import Laboratory
from ocp.physics.systems.lagged import LaggedTrap
from ocp.physics.systems.overdamped import OverdampedTrap
from ocp.physics.systems.trap import Trap
from ocp.physics.thermodynamics import trap_problem
from ocp.physics.transition import Transition, minimal_time, minimal_work
from ocp.runtime import atomic
from ocp.runtime.errors import InputError
from ocp.runtime.text import read_text

FORMAT_VERSION = 1
SOLUTION_FILE = "solution.json"
_MAX_BYTES = 256 * 2**20
_SYSTEMS: dict[str, Any] = {"trap": Trap, "lagged": LaggedTrap, "overdamped": OverdampedTrap}
_NUMBERS = ("k_i", "k_f", "k_min", "k_max")


class SavedSolution(Solution):
    """A solution read from a folder. `laboratory` is None if it was saved without units."""

    laboratory: Laboratory | None = eqx.field(static=True)


def describe(problem: Transition) -> dict[str, Any]:
    """The problem as the files state it."""
    system = problem.system
    described = {
        "objective": "time" if problem.duration is None else "work",
        "system": next(name for name, kind in _SYSTEMS.items() if type(system) is kind),
        **{name: float(getattr(problem, name)) for name in _NUMBERS},
        "duration": None if problem.duration is None else float(problem.duration),
    }
    if isinstance(system, LaggedTrap):
        described["response_time"] = float(system.response_time)
    return described


def solution_text(solution: Solution, laboratory: Laboratory | None) -> str:
    stored = {
        "format_version": FORMAT_VERSION,
        "problem": describe(trap_problem(solution.problem, "Saving")),
        "laboratory": laboratory and asdict(laboratory),
        "reason": solution.status.reason.name,
        "cost": solution.cost,
        "hamiltonian": solution.hamiltonian,
        "evidence": solution.evidence,
        "edges": solution.protocol.edges,
        "values": solution.protocol.values,
        "states": solution.states,
        "costates": solution.costates,
        "kinds": solution.kinds,
        "junctions": solution.junctions,
    }
    return atomic.json_text(stored, indent=None)


def load(folder: str | Path) -> SavedSolution:
    """The solution that `save`, `ocp solve` or `ocp sweep --protocols` left in `folder`."""
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that holds a saved result.")
    path = folder / SOLUTION_FILE
    if not path.exists() and (folder / "summary.json").exists():
        raise InputError(f"{folder} has no {SOLUTION_FILE}. Its summary.json says how it ended.")
    text = read_text(path, _MAX_BYTES)
    try:
        stored = json.loads(text)
        version = stored["format_version"]
        if version <= FORMAT_VERSION:
            return _restored(stored)
    except KeyError as error:
        raise InputError(f"{path} is damaged: {error} is missing or unknown.") from error
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    raise InputError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade levitated-ocp."
    )


def _restored(stored: dict[str, Any]) -> SavedSolution:
    described = stored["problem"]
    kind = _SYSTEMS[described["system"]]
    system = kind(described["response_time"]) if kind is LaggedTrap else kind()
    numbers = {name: described[name] for name in _NUMBERS}
    if described["duration"] is None:
        problem = minimal_time(**numbers, system=system)
    else:
        problem = minimal_work(**numbers, duration=described["duration"], system=system)

    def array(name: str, *shape: int) -> Any:
        found = np.array(stored[name], float)  # null stands for NaN
        if found.shape != shape:
            raise ValueError(f"{name} has shape {found.shape}, not {shape}.")
        return found

    pieces, nodes = np.shape(stored["values"])
    edges, values = array("edges", pieces + 1), array("values", pieces, nodes)
    kinds = array("kinds", pieces)
    if not (np.isfinite(edges).all() and np.isfinite(values).all() and (np.diff(edges) >= 0).all()):
        raise ValueError("the protocol must be finite, with times that do not decrease.")
    if not np.isin(kinds, list(ARC_SYMBOLS)).all():
        raise ValueError("kinds must be -1, 0 or 1.")
    return SavedSolution(
        problem=problem,
        status=Status(Reason[stored["reason"]]),
        cost=array("cost"),
        protocol=Protocol(edges, values),
        states=array("states", pieces + 1, len(problem.initial)),
        costates=array("costates", pieces + 1, len(problem.initial)),
        kinds=kinds.astype(np.int32),
        junctions=array("junctions", pieces - 1),
        hamiltonian=array("hamiltonian"),
        evidence={name: np.array(value, float) for name, value in stored["evidence"].items()},
        laboratory=Laboratory(**stored["laboratory"]) if stored["laboratory"] else None,
    )
