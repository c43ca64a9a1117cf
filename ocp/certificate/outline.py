"""The parts of a proof that need no solver: its claim, its mesh and its limits on the state."""

from itertools import pairwise
from math import exp, inf, log
from typing import Any

import numpy as np
from jaxtyping import Float

from ocp.certificate import verifier

Numbers = dict[str, Any]  # k_i, k_f, k_min, k_max and duration
Proof = dict[str, Any]  # the content of certificate.json

# Moves a limit outward, well past the rounding of floats.
_OUTWARD = 1 + 1e-9
# Past e to this power, a limit says nothing of use.
_LARGEST_EXPONENT = 30


def outline(numbers: Numbers, edges: Float[np.ndarray, " edges"], work_cap: float | None) -> Proof:
    """The frame of a bound on the work up to `work_cap`, or with None, of unreachability."""
    times = edges.tolist()
    pieces: list[dict[str, Any]] = []
    for start, end in pairwise(times):
        gone, left = 2 * end, 2 * (times[-1] - start)
        floor = exp(-gone) / numbers["k_i"] / _OUTWARD if gone < _LARGEST_EXPONENT else 0.0
        ceiling = exp(left) / numbers["k_f"] * _OUTWARD if left < _LARGEST_EXPONENT else None
        pieces.append({"floor": floor, "ceiling": ceiling})
    proof = {
        "format_version": verifier.FORMAT_VERSION,
        "problem": dict(numbers),
        "claim": "unreachable" if work_cap is None else "work",
        "lower_bound": None,
        "work_cap": work_cap,
        "edges": times,
        "pieces": pieces,
    }
    energy = verifier.energy_limit(proof) if pieces else None
    for piece in pieces:
        useful = energy is not None and energy < exp(_LARGEST_EXPONENT)
        piece["energy"] = float(energy) * _OUTWARD if energy and useful else None
    return proof


def elementary_proof(numbers: Numbers) -> Proof:
    """No duration is negative, and W ≥ ½ ln(k_f/k_i), which is the second law.

    For the latter V = ½ ln D, which gives dV/ds + L = w + u3 − 2 ≥ 0.
    """
    duration = numbers["duration"]
    if duration is None:
        proof = outline(numbers, np.zeros(1), None)
    else:
        proof = outline(
            numbers, np.array([0, duration]), abs(log(numbers["k_f"]) - log(numbers["k_i"]))
        )
        for side in ("k_min", "k_max"):
            proof["pieces"][0][side] = [[duration, -duration, duration]]
    square = {"factor": "one", "time": [0, 0], "basis": [[2, 0, 0, 0, 0, 0], [3, 0, 0, 0, 0, 0]]}
    value = {"log_weight": 0.5, "time_degree": 0, "monomials": [], "values": [[]]}
    return with_bound({**proof, **value, "terms": [square]})


def with_bound(proof: Proof) -> Proof:
    bound = verifier.implied_bound(proof)
    return {**proof, "lower_bound": None if bound == inf else bound}
