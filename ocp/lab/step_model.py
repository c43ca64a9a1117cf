"""A STEP as a real detector records it, fitted to the variance across traces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize, signal

from ocp.lab import step_fit
from ocp.lab.calibration import Curve
from ocp.lab.drive import free_motion
from ocp.lab.estimate import from_draws
from ocp.lab.readout import Readout
from ocp.lab.variance import Variance
from ocp.runtime.arrays import Array

# How far an axis may lie from its given frequency, and how near to this axis another can be told.
SEARCH, APART = 0.15, 0.04
_MOST_TRIED = 1500
# The standard score that counts as evidence. Chance gives about 3 at the best of many frequencies.
EVIDENCE = 4.5
# A root mean square residual, in standard errors, below which a model explains the data.
EXPLAINED = 1.7
# A modulator's lag is followed on these edges, in response times.
_LAG_EDGES = np.append(np.geomspace(1, 13, 60) - 1, 20)


@dataclass(frozen=True)
class StepModel:
    """`unknowns` are those of `step_fit`, and then for each other axis its variance and the log
    of its final angular frequency. `lag` is in seconds, and `held` lists the unknowns that are
    not fitted."""

    data: Variance
    ratio: float
    lag: float | None
    readout: Readout
    unknowns: Float[Array, " 5+2*leaks"]
    held: tuple[int, ...] = ()

    @classmethod
    def first(
        cls,
        data: Variance,
        ratio: float,
        lag: float | None,
        readout: Readout,
        others: Sequence[float],
    ) -> "StepModel":
        """The best fit from several starts, with an axis near each of `others`, in Hz."""
        y = data.value / data.value.mean()
        starts = (_dimming_starts if readout.power_scaled else step_fit._starts)(y, ratio)
        models = [cls(data, ratio, lag, readout, start) for start in starts]
        alone = min((x.fitted() for x in models), key=lambda x: x.gap).fitted()
        tried = [alone._with_leaks(others)]
        if len(others) and (tried[0].misfit > EXPLAINED or tried[0]._is_one_of(others)):
            # A strong leak draws that fit to itself, so the axes start together instead.
            after = y[int(np.clip(alone.unknowns[4], 0, len(y) - 4)) :]
            (thermal, noise, own, *rest), hertz = alone.unknowns, alone.numbers[2]
            share = thermal / (1 + len(others))
            leaks = [x for f in others for x in (share, own + np.log(f / hertz))]
            for ringing in np.log(_ringing(after, 3 + len(others))):
                start = np.array([share, noise, ringing, *rest, *leaks])
                tried.append(replace(alone, unknowns=start).fitted().fitted())
        return min(tried, key=lambda x: (x._is_one_of(others), x.gap))

    def _is_one_of(self, others: Sequence[float]) -> bool:
        return any(abs(self.numbers[2] / frequency - 1) < APART for frequency in others)

    def _with_leaks(self, others: Sequence[float]) -> "StepModel":
        model = self
        for frequency in others:
            leaking, score = model.with_leak(frequency * (1 - SEARCH), frequency * (1 + SEARCH))
            if score < EVIDENCE:
                # The frequency of a faint axis would follow the noise, so it stays as given.
                leaking = model.with_leak(frequency, frequency)[0]
                leaking = replace(leaking, held=(*model.held, len(model.unknowns) + 1))
            model = leaking.fitted()
        return model.fitted()

    @classmethod
    def of(cls, data: Variance, ratio: float, lag: float | None, numbers: Array) -> "StepModel":
        """From the numbers of a calibration with an ideal detector."""
        level, step = data.value.mean(), data.times[1] - data.times[0]
        rates = step * np.array([2 * np.pi * numbers[2] * np.sqrt(ratio), numbers[3]])
        unknowns = [*numbers[:2] / level, *np.log(rates), (numbers[4] - data.times[0]) / step]
        return cls(data, ratio, lag, Readout(), np.array(unknowns))

    @property
    def step(self) -> float:
        return float(self.data.times[1] - self.data.times[0])

    @property
    def numbers(self) -> Float[Array, " 5+2*leaks"]:
        """As a `Calibration` holds them."""
        numbers = self.unknowns * self._slopes
        logs = [2, 3, *range(6, len(numbers), 2)]
        numbers[logs] = self._slopes[logs]
        numbers[4] += self.data.times[0]
        return numbers

    @property
    def _slopes(self) -> Float[Array, " 5+2*leaks"]:
        slopes = np.full(len(self.unknowns), self.data.value.mean())
        axes = [2, *range(6, len(slopes), 2)]
        slopes[axes] = np.exp(self.unknowns[axes]) / self.step / np.sqrt(self.ratio) / (2 * np.pi)
        slopes[3:5] = np.exp(self.unknowns[3]) / self.step, self.step
        return slopes

    @property
    def covariance(self) -> Float[Array, "5+2*leaks 5+2*leaks"]:
        """One Gauss–Newton step refits each resample of the traces."""
        return np.cov(np.linalg.pinv(self._jacobian) @ self._scatter * self._slopes[:, None])

    @cached_property
    def curve(self) -> Curve:
        data, model = self.data, self.data.value.mean() * self._model(self.unknowns)
        model = np.where(self._used, model, data.value)
        return Curve(data.times, from_draws(data.value, data.draws), model)

    @property
    def misfit(self) -> float:
        """The root mean square residual, in standard errors."""
        _, variance, model = self.curve
        return float(np.sqrt(np.mean(((variance.value - model) / variance.error) ** 2)))

    @property
    def gap(self) -> float:
        """The mean square relative residual, by which any two models can be compared."""
        residuals = self.data.value.mean() * self._model(self.unknowns) / self.data.value - 1
        return float(np.mean((residuals * self._used) ** 2))

    def fitted(self) -> "StepModel":
        count, leaks = len(self.data.value), len(self.unknowns[5::2])
        slowest, fastest = np.log(1e-4 / count), np.log(np.pi / 2)
        lower = [-np.inf, -np.inf, slowest, slowest, -count, *[-np.inf, slowest] * leaks]
        upper = [np.inf, np.inf, fastest, np.log(100), count, *[np.inf, fastest + 1] * leaks]
        start, free = np.clip(self.unknowns, lower, upper), np.ones(len(lower), bool)
        free[list(self.held)] = False

        def filled(fitted: Array) -> Array:
            unknowns = start.copy()
            unknowns[free] = fitted
            return unknowns

        found = optimize.least_squares(
            lambda fitted: self._residuals(filled(fitted)),
            start[free],
            bounds=np.array([lower, upper])[:, free],
            x_scale="jac",
            max_nfev=25,
            ftol=1e-5,
        )
        return replace(self, unknowns=filled(found.x))

    def with_leak(self, low: float, high: float) -> tuple["StepModel", float]:
        """With the likeliest other axis between two frequencies, and its standard score."""
        _, _, own, log_damping, start = self.unknowns[:5]
        damping, samples = np.exp(log_damping), np.arange(len(self.data.value))
        low, high = (f / self.numbers[2] * np.exp(own) for f in (low, high))
        count = 4 * (high - low) / max(damping, 1 / len(samples))
        tried = np.linspace(low, high, int(np.clip(count, 20, _MOST_TRIED)))
        apart = np.abs(np.log(tried) - own) > APART
        tried = tried[apart] if apart.any() else tried
        times = np.maximum(samples - start - self._delay, 0) * damping
        motions = np.stack([free_motion((w / damping) ** 2, times)[0] for w in tried], axis=1)
        shapes = (1 / self.ratio + (1 - 1 / self.ratio) * motions**2) * self._light[:, None]
        sizes, scores = self._scores(shapes)
        best = int(np.argmax(scores))
        leak = [max(sizes[best], 0.01 * self.unknowns[0]), np.log(tried[best])]
        return replace(self, unknowns=np.append(self.unknowns, leak)), float(scores[best])

    def with_bandwidth(self, bandwidth: float) -> tuple["StepModel", float]:
        """With another filter, and the standard score of a move towards it."""
        other = replace(self, readout=replace(self.readout, bandwidth=bandwidth))
        other = other._starting(self.unknowns[4] + self._delay - other._delay)
        change = other._model(other.unknowns) - self._model(self.unknowns)
        return other, float(self._scores(change[:, None])[1][0])

    def _scores(self, shapes: Float[Array, "times shapes"]) -> tuple[Array, Array]:
        """How much of each shape the residuals hold, beyond what the unknowns could take up, and
        that amount in standard errors."""
        basis, shapes = linalg.orth(self._jacobian), self._whitened(shapes)
        shapes -= basis @ (basis.T @ shapes)
        overlap, tiny = -self._residuals(self.unknowns) @ shapes, np.finfo(float).tiny
        errors = (self._scatter.T @ shapes).std(axis=0)
        return overlap / (np.sum(shapes**2, axis=0) + tiny), overlap / (errors + tiny)

    def _starting(self, start: float) -> "StepModel":
        return replace(
            self, unknowns=np.concatenate([self.unknowns[:4], [start], self.unknowns[5:]])
        )

    @property
    def _delay(self) -> float:
        return self.readout.delay(np.exp(2 * self.unknowns[2]), 1 / self.step)

    def _model(self, unknowns: Array) -> Float[Array, " times"]:
        damping = np.exp(unknowns[3])
        times, rate = (np.arange(len(self.data.value)) - unknowns[4]) * damping, damping / self.step
        lag = (self.lag or 0) * rate

        def seen(log_frequency: float) -> Array:
            k_f = np.exp(2 * log_frequency) / damping**2

            def stiffness(s: Array) -> Array:
                return k_f + k_f * (1 / self.ratio - 1) * (np.exp(-s / lag) if lag else 0 * s)

            edges = np.unique(np.minimum(lag * _LAG_EDGES, max(times[-1], 0)))
            return self.readout.variance(k_f / self.ratio, stiffness, edges, times, rate)

        axes = np.delete(unknowns, [1, 3, 4]).reshape(-1, 2)
        return unknowns[1] + sum(variance * seen(frequency) for variance, frequency in axes)

    def _residuals(self, unknowns: Array) -> Float[Array, " times"]:
        gaps = self._model(unknowns) - self.data.value / self.data.value.mean()
        return self._whitened(gaps[:, None])[:, 0]

    @cached_property
    def _jacobian(self) -> Float[Array, "times unknowns"]:
        slopes = optimize.approx_fprime(self.unknowns, self._residuals, 1e-6)
        slopes[:, self.held] = 0
        return slopes

    @cached_property
    def _scatter(self) -> Float[Array, "times draws"]:
        data = self.data
        return self._whitened((data.draws - data.value[None, :]).T / data.value.mean())

    @cached_property
    def _used(self) -> Array:
        """Where the light jumps, a sample beside the start could be on either side of it."""
        beside = np.abs(np.arange(len(self.data.value)) - self.unknowns[4]) < 1.5
        return ~(beside & self.readout.power_scaled)

    @cached_property
    def _light(self) -> Float[Array, " times"]:
        after = np.arange(len(self.data.value)) > self.unknowns[4]
        return self.readout.light(np.where(after, self.ratio, 1.0), 1.0) ** 2

    @cached_property
    def _whitener(self) -> step_fit.Whitener:
        """That of an ideal detector is near enough: weights change the scatter, not the mean."""
        y = self.data.value / self.data.value.mean() / self._light
        return step_fit._whitener(np.arange(len(y)), self.ratio, self.unknowns[:5], y.min())

    def _whitened(self, gaps: Float[Array, "times columns"]) -> Float[Array, "times columns"]:
        thermal, noise = np.abs(self.unknowns[:2])
        weights = self._used * (thermal + noise) / (thermal * self._light + noise)
        return self._whitener(gaps * weights[:, None])


def _ringing(after: Float[Array, " times"], count: int) -> Float[Array, " count"]:
    """The strongest angular frequencies a sample. The variance swings at twice each."""
    fading = np.exp(-3 * np.arange(len(after)) / len(after))
    spectrum = np.abs(np.fft.rfft((after - after.mean()) * fading, 8 * len(after)))
    tops = signal.argrelmax(spectrum)[0]
    return np.pi * tops[np.argsort(spectrum[tops])[-count:]] / (8 * len(after))


def _dimming_starts(y: Float[Array, " times"], ratio: float) -> list[Float[Array, "5"]]:
    """First guesses for a signal that jumps with the light, and then rings or creeps."""
    logs, before = np.log(y) * np.sign(ratio - 1), np.arange(1, len(y))
    sums = np.cumsum(logs - logs.mean())[:-1]
    # The jump lies between the two stretches whose levels differ most clearly.
    at = int(np.argmin(sums / np.sqrt(before * (len(y) - before)))) + 1
    after = y[at:]
    thermal = np.clip((y[:at].mean() - after.mean()) / (1 - ratio), y.min() / 10, y[:at].mean())
    rates = [(frequency, 2 / len(after)) for frequency in _ringing(after, 3)]
    rates += [(share / len(after), 2 * share / len(after)) for share in (4, 20)]
    return [np.array([thermal, y[:at].mean() - thermal, *np.log(x), at - 0.5]) for x in rates]
