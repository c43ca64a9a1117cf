"""From a guess to an extremal: shoot, repair the arcs, refine the segments, and shoot again."""

import numpy as np
from jaxtyping import Float

from ocp.arrays import Array, namespace
from ocp.problem import Problem
from ocp.protocol import SMOOTH_NODES, piece_nodes
from ocp.scales import SIZES, Scales, size_for
from ocp.solution import Solution
from ocp.status import Reason
from pmp.extremal import LIMITS, Extremal, shoot
from pmp.layout import Arcs, Path, lay_out
from pmp.repair import arcs_found, repairs, simplifications, tidy, vanished

# The radians of the fastest motion that a segment spans, before its error is known.
_SEGMENT_PHASE = 0.6
_MAX_ATTEMPTS, _MAX_REPEATS = 24, 4
# A failed Newton iteration with a residual under this has not left the guess far behind.
_NEAR = 0.03
_WILD = 0.1  # An error estimate above this says only that the segment is too long.
_MAX_SEGMENTS_SHOT = 150_000  # over all attempts, which bounds the time that a failure takes
_ERROR_ORDER = 8


def path_of(guess: Solution, scales: Scales) -> Path:
    rates = namespace(guess.kinds, scales).asarray(scales.rates)[guess.kinds + 1]
    return Path(guess.protocol.edges, guess.states, guess.costates, rates / _SEGMENT_PHASE)


def pursue(
    problem: Problem, scales: Scales, arcs: Arcs, path: Path, segments: int | None
) -> Extremal:
    """Search depth first through the repairs that the costates suggest."""
    pending, tried = [(tidy(arcs), path, True)], []
    best, floor, spent = None, 0, 0
    while pending and len(tried) < _MAX_ATTEMPTS and spent < _MAX_SEGMENTS_SHOT:
        arcs, path, doubtful = pending.pop()
        size = segments or size_for(max(path.need[-1] + len(arcs.kinds), floor))
        if not 0 < len(arcs.kinds) <= size:
            continue
        repeats = sum(np.array_equal(arcs.kinds, kinds) for kinds in tried)
        if repeats >= _MAX_REPEATS:
            continue
        tried.append(arcs.kinds)
        spent += size
        extremal = shoot(problem, lay_out(arcs, path, size))
        if best is None or (extremal.converged and best.code != Reason.solved):
            best = extremal
        pruned = vanished(arcs, extremal)
        if extremal.code in (Reason.solved, Reason.invalid):
            if pruned is None:
                return extremal
            best, pending = extremal, [(pruned, _path_found(extremal, scales), False)]
            continue
        ordered = extremal.evidence["shortest_arc"] > 0
        rough = not extremal.evidence["integration_error"] <= LIMITS["integration_error"]
        if not extremal.converged:
            if doubtful:
                pending += [(other, path, False) for other in simplifications(arcs)][::-1]
            # The Jacobian is poor where the integration is, and an ill-conditioned problem minds.
            if rough and repeats < 2 and (doubtful or extremal.evidence["residual"] < _NEAR):
                pending.append((arcs, _needing(path, arcs, extremal, scales, size), doubtful))
            if pruned is not None:
                pending.append((pruned, path, False))
            continue
        path = _path_found(extremal, scales)
        finer = [(arcs_found(extremal), path, False)] if rough and ordered else []
        if extremal.code == Reason.inaccurate or (ordered and _too_rough(extremal)):
            if repeats:
                floor = min(size + 1, SIZES[-1])
            pending.append((arcs_found(extremal), path, False))
        else:
            pending += finer + [(other, path, False) for other in repairs(extremal)][::-1]
            if pruned is not None and ordered:
                pending.append((pruned, path, False))
    return best or shoot(problem, lay_out(tidy(arcs), path, size))


def _needing(path: Path, arcs: Arcs, failed: Extremal, scales: Scales, size: int) -> Path:
    """`path`, with more segments where those of a failed attempt had large errors."""
    lengths = np.diff(edges := lay_out(arcs, path, size).times)
    errors = np.minimum(np.nan_to_num(failed.samples.errors, nan=1.0), _WILD)
    need = np.append(
        0, np.cumsum(_density(errors, lengths, scales.rates[failed.kinds + 1]) * lengths)
    )
    need = np.interp(
        path.times / path.times[-1], edges / edges[-1], need * max(1.0, size / need[-1])
    )
    return path._replace(density=np.diff(need) / np.maximum(np.diff(path.times), 1e-300))


def _too_rough(extremal: Extremal) -> bool:
    """Whether the integration is too poor for its switching function to be believed."""
    return extremal.evidence["integration_error"] > 300 * LIMITS["integration_error"]


def _path_found(extremal: Extremal, scales: Scales) -> Path:
    """The extremal as a dense guess, needing segments where its error was large."""
    edges, samples = extremal.numbers.protocol.edges, extremal.samples
    lengths = np.diff(edges)
    times = edges[:-1, None] + lengths[:, None] * piece_nodes(SMOOTH_NODES)[:-1]
    phases = np.vstack([*samples.phases[:, :-1], samples.phases[-1, -1]])
    states, costates = np.split(phases, 2, axis=1)
    density = np.repeat(
        _density(samples.errors, lengths, scales.rates[extremal.kinds + 1]), SMOOTH_NODES - 1
    )
    return Path(
        np.maximum.accumulate(np.append(times, edges[-1])),
        states * scales.state,
        costates / scales.state,
        density,
    )


def _density(
    errors: Float[Array, " segments"],
    lengths: Float[Array, " segments"],
    rates: Float[Array, " segments"],
) -> Float[Array, " segments"]:
    """Segments per unit of time that make the errors equal, and their sum a third of the limit."""
    roots = np.maximum(errors, 1e-16) ** (1 / _ERROR_ORDER)
    factor = (3 * roots.sum() / LIMITS["integration_error"]) ** (1 / (_ERROR_ORDER - 1))
    return np.maximum(
        np.where(errors > 1e-14, factor * roots / (np.abs(lengths) + 1e-300), 0.0),
        rates / _SEGMENT_PHASE / 2,
    )
