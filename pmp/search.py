"""From a guess to an extremal: shoot, repair the arcs, refine the segments, and shoot again."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ocp.core.interpolation import canonical_path
from ocp.core.problem import Problem
from ocp.core.protocol import SMOOTH_NODES, piece_nodes
from ocp.core.scales import Scales, scales_of, size_for
from ocp.core.solution import Solution
from ocp.core.status import Reason
from ocp.runtime.arrays import Array, namespace
from pmp.extremal import LIMITS, Extremal, shoot
from pmp.frame import Frame
from pmp.layout import Arcs, Path, lay_out
from pmp.repair import INSTANT, arcs_found, arcs_in, repairs, simplifications, tidy, vanished

# The radians of the fastest motion that a segment spans, before its error is known.
_SEGMENT_PHASE = 0.6
_MAX_ATTEMPTS, _MAX_REPEATS = 24, 4
# A failed Newton iteration with a residual under this has not left the guess far behind.
_NEAR = 0.03
_WILD = 0.1  # An error estimate above this says only that the segment is too long.
_MAX_SEGMENTS_SHOT = 150_000  # over all attempts, which bounds the time that a failure takes
_MAX_GROWTH = 64  # of the number of segments, over that first needed
_TOO_ROUGH = 300  # Past this many times its limit, the error leaves σ not worth repairing from.
_SAMPLES_PER_PIECE = 12
_ERROR_ORDER = 8


def path_of(guess: Solution, scales: Scales) -> Path:
    rates = namespace(guess.kinds, scales).asarray(scales.rates)[guess.kinds + 1]
    return Path(guess.protocol.edges, guess.states, guess.costates, rates / _SEGMENT_PHASE)


def dense_path_of(guess: Solution, scales: Scales) -> Path:
    """With samples inside each piece. Where a squeezed state passes through its focus, the singular
    law magnifies the error of a straight line between edges past what Newton can mend."""
    edges, density = (path := path_of(guess, scales)).times, path.density
    count = len(density) * _SAMPLES_PER_PIECE
    times = np.interp(np.arange(count + 1) / _SAMPLES_PER_PIECE, np.arange(len(edges)), edges)
    return Path(times, *canonical_path(guess, times)[:2], np.repeat(density, _SAMPLES_PER_PIECE))


class _Attempt(NamedTuple):
    arcs: Arcs
    path: Path
    doubtful: bool = False  # the arcs were read from a guess, and no root has confirmed them
    at_least: int = 0  # segments


@np.errstate(all="ignore")  # A failed attempt may hold anything.
def pursue(
    problem: Problem, frame: Frame, arcs: Arcs, path: Path, segments: int | None
) -> Extremal:
    """Search depth first through the repairs that the costates suggest."""
    scales = scales_of(problem)
    first_size = segments or size_for(np.nan_to_num(path.need[-1]) + len(arcs.kinds))
    pending = [_Attempt(tidy(arcs), path, doubtful=True)]
    tried: list[bytes] = []
    best, spent = None, 0
    while pending and len(tried) < _MAX_ATTEMPTS and spent < _MAX_SEGMENTS_SHOT:
        attempt = pending.pop()
        count, name = len(attempt.arcs.kinds), attempt.arcs.kinds.astype(np.int8).tobytes()
        needed = max(attempt.path.need[-1] + count, attempt.at_least)
        size = segments or size_for(min(needed, _MAX_GROWTH * first_size))
        if not np.isfinite(needed):
            continue
        if not 0 < count <= size or (repeats := tried.count(name)) >= _MAX_REPEATS:
            continue
        tried.append(name)
        spent += size
        layout = lay_out(attempt.arcs, attempt.path, size)
        attempt = attempt._replace(arcs=arcs_in(layout.kinds, layout.times))
        extremal = shoot(problem, layout, frame)
        if best is None or (extremal.converged and best.code != Reason.solved):
            best = extremal
        if extremal.code in (Reason.solved, Reason.invalid):
            if (pruned := vanished(attempt.arcs, extremal)) is None:
                return extremal
            best, pending = extremal, [_Attempt(pruned, _path_found(extremal, scales))]
        else:
            follow = _after_root if extremal.converged else _after_failure
            pending += reversed(list(follow(attempt, extremal, scales, repeats)))
    return best or shoot(problem, lay_out(arcs, path, first_size), frame)


def _after_failure(
    attempt: _Attempt, failed: Extremal, scales: Scales, repeats: int
) -> Iterator[_Attempt]:
    """What to try where Newton found no root, the likeliest first."""
    arcs, path, doubtful, _ = attempt
    if (pruned := vanished(arcs, failed)) is not None:
        yield _Attempt(pruned, path)
    # The Jacobian is poor where the integration is, and an ill-conditioned problem minds.
    if _roughness(failed) > 1 and repeats < 2 and (doubtful or failed.evidence["residual"] < _NEAR):
        yield _Attempt(arcs, _needing(path, arcs, failed, scales), doubtful)
    if doubtful:
        yield from (_Attempt(other, path) for other in simplifications(arcs))


def _after_root(
    attempt: _Attempt, root: Extremal, scales: Scales, repeats: int
) -> Iterator[_Attempt]:
    """What to try where the root is inaccurate or not optimal, the likeliest first."""
    path, ordered = _path_found(root, scales), root.evidence["shortest_arc"] > 0
    finer = _Attempt(arcs_found(root), path, at_least=len(root.kinds) + 1 if repeats else 0)
    if root.code == Reason.inaccurate or (ordered and _roughness(root) > _TOO_ROUGH):
        yield finer
        return
    brief = root.evidence["shortest_arc"] > -INSTANT
    if brief and (pruned := vanished(attempt.arcs, root)) is not None:
        yield _Attempt(pruned, path)
    yield from (_Attempt(other, path) for other in repairs(root))
    if ordered and _roughness(root) > 1:
        yield finer


def _roughness(extremal: Extremal) -> float:
    """The integration error over its limit."""
    error = np.nan_to_num(extremal.evidence["integration_error"], nan=np.inf)
    return error / LIMITS["integration_error"]


def _needing(path: Path, arcs: Arcs, failed: Extremal, scales: Scales) -> Path:
    """`path`, with more segments where those of a failed attempt had large errors."""
    size = len(failed.kinds)
    lengths = np.diff(edges := lay_out(arcs, path, size).times)
    errors = np.minimum(np.nan_to_num(failed.samples.errors, nan=1.0), _WILD)
    need = np.append(
        0, np.cumsum(_density(errors, lengths, scales.rates[failed.kinds + 1]) * lengths)
    )
    need = np.interp(
        path.times / path.times[-1], edges / edges[-1], need * max(1.0, size / need[-1])
    )
    return path._replace(density=np.diff(need) / np.maximum(np.diff(path.times), 1e-300))


def _path_found(extremal: Extremal, scales: Scales) -> Path:
    """The extremal as a dense guess, needing segments where its error was large."""
    edges, samples = extremal.numbers.protocol.edges, extremal.samples
    lengths = np.diff(edges)
    times = edges[:-1, None] + lengths[:, None] * piece_nodes(SMOOTH_NODES)[:-1]
    states, costates = (
        np.vstack([*x[:, :-1], x[-1, -1]]) for x in (samples.states, samples.costates)
    )
    density = np.repeat(
        _density(samples.errors, lengths, scales.rates[extremal.kinds + 1]), SMOOTH_NODES - 1
    )
    return Path(
        np.maximum.accumulate(np.append(times, edges[-1])),
        states,
        costates,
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
