"""Calibration through a real detector, and the search for what it was not told about."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from ocp.lab import step_fit
from ocp.lab.calibration import UNMODELLED, Calibration, is_doubt
from ocp.lab.readout import Readout
from ocp.lab.step_model import APART, EVIDENCE, EXPLAINED, SEARCH, StepModel
from ocp.lab.trace import Trace
from ocp.lab.variance import variance_of
from ocp.physics.units import positive, readable
from ocp.runtime.errors import InputError

# Where other axes and filters are looked for, as multiples of the trap's frequency.
_AXES, _FILTERS = (0.1, 6.0), (0.3, 30.0)
_MOST_FINDINGS = 4


def calibrate(
    traces: Trace,
    ratio: float,
    *,
    mass: float | None = None,
    temperature: float | None = None,
    response_time: float | None = None,
    seed: int = 0,
    leak_frequencies: Sequence[float] = (),
    bandwidth: float | None = None,
    poles: int = 1,
    power_scaled: bool = False,
) -> Calibration:
    """Fit repeated traces of a STEP, which begin at rest before it.

    If the traces show a leak, a filter or a scaling with power that was not given, a note names
    the options that would allow for it.

    Args:
        ratio: χ, the final stiffness over the initial one.
        mass, temperature: in kg and K, for a gain per metre.
        response_time: the modulator's lag in seconds, if the fit should allow for it.
        seed: of the bootstrap.
        leak_frequencies: roughly the initial frequency of each other axis in the signal, in Hz.
            Its strength and exact frequency are fitted.
        bandwidth, poles, power_scaled: as for a `Detector`. They are taken as exact.
    """
    readout = Readout(bandwidth=bandwidth, poles=poles, power_scaled=power_scaled)
    if positive(ratio, "The stiffness ratio") == 1:
        raise InputError("A STEP must change the stiffness, but the ratio is 1.")
    given = [("mass", mass), ("temperature", temperature), ("lag", response_time)]
    for name, value in given + [("--leak-frequency", f) for f in leak_frequencies]:
        if value is not None:
            positive(value, name)
    data, model = variance_of(traces, np.random.default_rng(seed)), None
    doubts = [note for note in data.notes if is_doubt(note)]
    try:
        if readout.is_ideal and not len(leak_frequencies):
            found = step_fit.calibrate(
                traces, ratio, mass=mass, temperature=temperature, response_time=response_time,
                seed=seed,
            )  # fmt: skip
            model = StepModel.of(data, ratio, response_time, found.numbers)
        else:
            model = StepModel.first(data, ratio, response_time, readout, leak_frequencies)
            found = _calibration(model, traces.unit, mass, temperature, leak_frequencies)
    except InputError as error:
        if not doubts:
            doubts = _unmodelled(model or StepModel.first(data, ratio, response_time, readout, ()))
        if doubts:
            raise InputError(
                f"These traces cannot be calibrated as they are. {doubts[0]}"
            ) from error
        raise
    doubts = doubts or _unmodelled(model)
    # A cause that has a name replaces the guesses at one.
    return replace(found, notes=tuple(dict.fromkeys([*data.notes, *doubts]))) if doubts else found


def _calibration(
    model: StepModel,
    unit: str,
    mass: float | None,
    temperature: float | None,
    near: Sequence[float],
) -> Calibration:
    numbers, covariance, misfit = model.numbers, model.covariance, model.misfit
    errors = np.sqrt(np.diag(covariance))
    notes = step_fit._checked(numbers[:5], errors[:5], model.ratio, model.data, model.curve, misfit)
    for n, given in zip(range(6, len(numbers), 2), near, strict=True):
        axis = readable(given, "Hz")
        if abs(numbers[n] / numbers[2] - 1) < APART / 2:
            raise InputError(f"The axis at {axis} is this one, or too close to be told from it.")
        if n in model.held:
            notes += (
                f"No axis stands out within {SEARCH:.0%} of {axis}, so that frequency was taken "
                "as exact, and only its strength was fitted.",
            )
    return Calibration(
        numbers, covariance, float(model.ratio), unit, mass, temperature, misfit, notes,
        model.curve, model.readout,
    )  # fmt: skip


def _unmodelled(model: StepModel) -> list[str]:
    """A note on what more the detector does, if that explains the traces."""
    best = model
    if model.misfit > EXPLAINED:
        other = replace(model.readout, power_scaled=not model.readout.power_scaled)
        flipped = StepModel.first(model.data, model.ratio, model.lag, other, ())
        best = min(model, flipped, key=lambda trial: trial.gap)
    best = _extended(best)
    thermal, error = best.numbers[0], np.sqrt(best.covariance[0, 0])
    if best is model or best.misfit > EXPLAINED or not thermal > EVIDENCE * error:
        return []
    readout, leaks = best.readout, best.numbers[6::2]
    causes = ["another axis"] * (len(leaks) > len(model.numbers[6::2]))
    flags = [f'--leak-frequency "{readable(frequency, "Hz", 3)}"' for frequency in leaks]
    if readout.bandwidth != model.readout.bandwidth:
        kind = "a bandwidth other than that given" if model.readout.bandwidth else "a low bandwidth"
        causes.append(f"{kind} (or a slow modulator, which --response-time allows for)")
    if readout.bandwidth:
        flags.append(f'--bandwidth "{readable(readout.bandwidth, "Hz", 3)}"')
        flags += [f"--poles {readout.poles}"] * (readout.poles > 1)
    if readout.power_scaled != model.readout.power_scaled:
        causes.append(f"{'a' if readout.power_scaled else 'no'} scaling with the trap's power")
    flags += ["--power-scaled"] * readout.power_scaled
    advice = f"with {' '.join(flags)}" if flags else "with no flags for the detector"
    rough = " That bandwidth is rough: give the detector's own, and its --poles." * bool(
        readout.bandwidth
    )
    return [
        f"{UNMODELLED} {' and '.join(causes)}, which biases the gain and the work. "
        f"Calibrate again {advice}.{rough}"
    ] * bool(causes)


def _extended(model: StepModel) -> StepModel:
    """Add another axis or change the filter, for as long as the residuals call for it."""
    for _ in range(_MOST_FINDINGS):
        frequency, given = model.numbers[2], model.readout.bandwidth
        highest = min(_AXES[1] * frequency, 0.25 / model.step / np.sqrt(model.ratio))
        leaking, leak_score = model.with_leak(_AXES[0] * frequency, highest)
        filter_score = model.with_bandwidth(0.9 * given if given else 4 * frequency)[1]
        filter_score = abs(filter_score) if given else filter_score
        trials = [leaking.fitted().fitted()] if leak_score > EVIDENCE else []
        trials += [_best_filter(model)] if filter_score > EVIDENCE else []
        if (best := min([model, *trials], key=lambda trial: trial.gap)) is model:
            break
        model = best
    return model


def _best_filter(model: StepModel) -> StepModel:
    def fitted(log_bandwidth: float) -> StepModel:
        return model.with_bandwidth(np.exp(log_bandwidth))[0].fitted()

    bounds = np.log(model.numbers[2] * np.array(_FILTERS))
    best = optimize.minimize_scalar(lambda x: fitted(x).gap, bounds=bounds, options={"xatol": 0.03})
    return fitted(best.x)
