"""Calibration from the variance after a sudden change of stiffness."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize, signal

from ocp.core.protocol import Protocol
from ocp.lab.calibration import Calibration, Curve
from ocp.lab.drive import free_motion
from ocp.lab.estimate import from_draws
from ocp.lab.trace import Trace
from ocp.lab.variance import Variance, variance_of
from ocp.physics.jobs import minimal_time
from ocp.physics.systems.lagged import LaggedTrap
from ocp.physics.thermodynamics import thermodynamics
from ocp.physics.units import positive
from ocp.runtime.arrays import Array
from ocp.runtime.errors import InputError

# The fit's own unknowns, all near 1 in size: the thermal and noise variances over the mean, the
# logs of the final trap's angular frequency and of the damping, and the start, with time counted
# in samples.
Unknowns = Float[Array, "5"]
Model = Callable[[Unknowns], Float[Array, " times"]]
Whitener = Callable[[Float[Array, "times *draws"]], Float[Array, "times *draws"]]

_STARTS = 4
# Samples whose correlations are weighed together. The bootstrap keeps the others too.
_BLOCK = 600
_LEAD_IN_SAMPLES = 3
# In standard errors: what counts as beyond chance, and a poor root mean square residual.
_SIGNIFICANT, _POOR_FIT = 4.0, 2.0
# A poor fit whose residual is also this share of the STEP's own effect is no STEP at all.
_NO_STEP = 0.05


def calibrate(
    traces: Trace,
    ratio: float,
    *,
    mass: float | None = None,
    temperature: float | None = None,
    response_time: float | None = None,
    seed: int = 0,
) -> Calibration:
    """Fit repeated traces of a STEP, which begin at rest before it.

    The variance is σ_N² + σ² [1/χ + (1 − 1/χ) a(t − t₀)²], where a is the free motion from
    x = 1 in the final trap. This solves the moment equations exactly, at any damping.

    Args:
        ratio: χ, the final stiffness over the initial one.
        mass, temperature: in kg and K, for a gain per metre.
        response_time: the modulator's lag in seconds, if the fit should allow for it.
        seed: of the bootstrap.
    """
    if positive(ratio, "The stiffness ratio") == 1:
        raise InputError("A STEP must change the stiffness, but the ratio is 1.")
    for name, value in (("mass", mass), ("temperature", temperature), ("lag", response_time)):
        if value is not None:
            positive(value, name)
    data = variance_of(traces, np.random.default_rng(seed))
    level, step = data.value.mean(), data.times[1] - data.times[0]
    y, samples = data.value / level, np.arange(len(data.times))
    model: Model = partial(_ideal, samples, ratio)
    fits = [_fit(model, y, np.asarray, start) for start in _starts(y, ratio)]
    best = min(fits, key=lambda fit: fit.cost).x
    if response_time is not None:
        model = partial(_lagged, samples, ratio, response_time / step)
    whiten = _whitener(samples, ratio, best, y.min())
    fit = _fit(model, y, whiten, best)

    # One Gauss–Newton step refits each resample, which keeps the correlations between times.
    shifts = (np.linalg.pinv(fit.jac) @ whiten((data.draws / level - y[None, :]).T)).T
    thermal, noise, log_frequency, log_damping, start = fit.x
    frequency = np.exp(log_frequency) / step / np.sqrt(ratio) / (2 * np.pi)
    damping = np.exp(log_damping) / step
    numbers = np.array([thermal * level, noise * level, frequency, damping, start * step])
    numbers[4] += data.times[0]
    covariance = np.cov(shifts * [[level, level, frequency, damping, step]], rowvar=False)
    curve = Curve(data.times, from_draws(data.value, data.draws), level * model(fit.x))
    misfit = float(np.sqrt(np.mean(((data.value - curve.model) / curve.variance.error) ** 2)))
    notes = _checked(numbers, np.sqrt(np.diag(covariance)), ratio, data, curve, misfit)
    return Calibration(
        numbers, covariance, float(ratio), traces.unit, mass, temperature, misfit, notes, curve
    )


def _ideal(samples: Array, ratio: float, unknowns: Unknowns) -> Float[Array, " times"]:
    thermal, noise, log_frequency, log_damping, start = unknowns
    times = np.maximum(samples - start, 0) * np.exp(log_damping)
    a, _ = free_motion(np.exp(2 * (log_frequency - log_damping)), times)
    return noise + thermal * (1 / ratio + (1 - 1 / ratio) * a**2)


def _lagged(samples: Array, ratio: float, lag: float, unknowns: Unknowns) -> Float[Array, " times"]:
    thermal, noise, log_frequency, log_damping, start = unknowns
    damping, k_f = np.exp(log_damping), np.exp(2 * (log_frequency - log_damping))
    k_i, times = k_f / ratio, (samples - start) * damping
    problem = minimal_time(k_i, k_f, 0, k_i + k_f, system=LaggedTrap(lag * damping))
    command = Protocol.steps(np.array([0, abs(times[-1]) + damping]), np.array([k_f]))
    return noise + thermal * k_i * thermodynamics(problem, command, times).moments[:, 0]


def _starts(y: Float[Array, " times"], ratio: float) -> list[Unknowns]:
    """The best of many frequencies and dampings, each tried at every start by a correlation."""
    count, samples = len(y), np.arange(len(y))
    spectrum = np.abs(np.fft.rfft(np.diff(y), 8 * count))
    tops = signal.argrelmax(spectrum)[0]
    # The variance swings at twice the trap's frequency.
    ringing = np.pi * tops[np.argsort(spectrum[tops])[-3:]] / (8 * count)
    frequencies = [*ringing, *np.geomspace(1 / count, 1, 12)]
    scored = []
    for frequency, damping in product(frequencies, np.geomspace(0.3 / count, 3, 10)):
        logs = np.log([frequency, damping])
        change = _ideal(samples, ratio, np.array([1, -1, *logs, 0]))
        total, square = (np.cumsum(x)[::-1] for x in (change, change**2))
        overlap = signal.correlate(y - 1, change, method="fft")[count - 1 :]
        thermal = np.maximum(overlap, 0) / (square - total**2 / count + np.finfo(float).eps)
        at = int(np.argmax(thermal * overlap))
        noise = 1 - thermal[at] * (1 + total[at] / count)
        scored.append((thermal[at] * overlap[at], np.array([thermal[at], noise, *logs, at])))
    return [unknowns for _, unknowns in sorted(scored, key=lambda pair: -pair[0])[:_STARTS]]


def _whitener(samples: Array, ratio: float, unknowns: Unknowns, least: float) -> Whitener:
    """Weights that allow for the same particles being seen at every time.

    Two sample variances covary as the square of the signal's own covariance. As much again on
    the diagonal keeps the fit from leaning on fine detail, where a real set-up is least ideal.
    """
    thermal, noise, log_frequency, log_damping, start = unknowns
    k_f = np.exp(2 * (log_frequency - log_damping))
    blocks, factors = np.array_split(samples, -(-len(samples) // _BLOCK)), []
    for block in blocks:
        s = (block - start) * np.exp(log_damping)
        early, late = np.minimum.outer(s, s), np.maximum.outer(s, s)
        a, g = free_motion(k_f, np.maximum(early, 0))
        a_i, g_i = free_motion(k_f / ratio, np.minimum(late, 0) - np.minimum(early, 0))
        a_f, g_f = free_motion(k_f, np.maximum(late, 0) - np.maximum(early, 0))
        # The earlier position's covariance with x and v, at that time or else at the STEP.
        with_x = np.where(early < 0, a_i, 1 / ratio + (1 - 1 / ratio) * a * a)
        with_v = -k_f * np.where(early < 0, g_i / ratio, (1 - 1 / ratio) * a * g)
        squares = (thermal * (a_f * with_x + g_f * with_v)) ** 2
        total = np.sqrt(squares.diagonal()) + max(noise, 0)
        np.fill_diagonal(squares, 2 * np.maximum(total, least) ** 2)
        factors.append(linalg.cholesky(squares, lower=True))

    def whiten(residuals: Array) -> Array:
        parts = zip(factors, blocks, strict=True)
        return np.concatenate(
            [linalg.solve_triangular(f, residuals[b], lower=True) for f, b in parts]
        )

    return whiten


def _fit(model: Model, y: Array, whiten: Whitener, start: Unknowns) -> optimize.OptimizeResult:
    slowest = np.log(1e-4 / len(y))
    lower = [-np.inf, -np.inf, slowest, slowest, -len(y)]
    upper = [np.inf, np.inf, np.log(np.pi / 2), np.log(100), len(y)]
    return optimize.least_squares(
        lambda unknowns: whiten(model(unknowns) - y),
        np.clip(start, lower, upper),
        bounds=(lower, upper),
        x_scale="jac",
        max_nfev=100,
    )


def _checked(
    numbers: Array, errors: Array, ratio: float, data: Variance, curve: Curve, misfit: float
) -> tuple[str, ...]:
    """Refuse a fit that means nothing, and note what is doubtful about one that does."""
    thermal, noise, _, _, start = numbers
    residual = np.sqrt(np.mean((data.value - curve.model) ** 2))
    wrong_shape = misfit > _POOR_FIT and residual > _NO_STEP * abs(thermal * (1 / ratio - 1))
    if not thermal > _SIGNIFICANT * errors[0] or wrong_shape:
        raise InputError(
            f"The variance does not follow a STEP to {ratio:.4g} times the stiffness. Check the "
            "file, the --channel and the ratio. The traces must begin at rest, before the STEP."
        )
    if start < data.times[_LEAD_IN_SAMPLES - 1]:
        raise InputError(
            "The traces do not begin at rest before the STEP, so its start and the gain cannot be "
            "told apart. Record a stretch before the trigger."
        )
    notes = list(data.notes)
    if misfit > _POOR_FIT:
        notes.append(
            f"The fit is {misfit:.1f} standard errors from the data, so its intervals are too "
            "narrow. A slow modulator, drift or another axis in the signal would do that."
        )
    if noise < -_SIGNIFICANT * errors[1]:
        notes.append("The noise variance is below zero, so the stiffness ratio is probably wrong.")
    return tuple(notes)
