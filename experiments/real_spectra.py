"""How often the spectrum's intervals cover the truth, on particles that soften and drift.

python -m experiments.real_spectra [--runs 100] [--seed 1]
"""

import argparse
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

import ocp
from ocp import lab
from ocp.runtime.arrays import Array

FREQUENCY, STEP, SAMPLES = 52e3, 1.6e-6, 62_500
_SUBSTEPS, _SETTLING = 2, 15_000


class Particles(NamedTuple):
    """Each one's γ/m in 1/s, the share by which a kT of energy lowers its frequency, the share by
    which that drifts each way, and its noise over its own root mean square."""

    damping: Float[Array, " runs"]
    softening: Float[Array, " runs"]
    drift: Float[Array, " runs"]
    noise: Float[Array, " runs"]

    @classmethod
    def drawn(cls, runs: int, random: np.random.Generator) -> "Particles":
        damping, noise = 500 * 16 ** random.uniform(size=runs), 20 ** -random.uniform(size=runs)
        return cls(damping, random.uniform(0, 0.01, runs), random.uniform(0, 0.02, runs), noise)

    def record(
        self, random: np.random.Generator, frequency: float = FREQUENCY
    ) -> Float[Array, "runs samples"]:
        """The Langevin equation in a Gaussian well, whose drift is in turn a ramp, a swing and a
        random walk about `frequency`. The harmonic part of each step is exact."""
        runs, t = len(self.damping), np.linspace(0, 1, SAMPLES)[:, None]
        paths = np.cumsum(random.normal(size=(SAMPLES, runs)), axis=0)
        paths[:, 0::3] = t
        paths[:, 1::3] = np.sin(2 * np.pi * (t * 1.5 + random.uniform(size=runs)[None, 1::3]))
        paths -= paths.mean(axis=0, keepdims=True)
        paths *= (self.drift / np.abs(paths).max(axis=0))[None, :]
        turns = 2 * np.pi * frequency * (1 + paths) * STEP / _SUBSTEPS
        kept, depth = np.exp(-self.damping * STEP / _SUBSTEPS), 4 / 3 * self.softening
        x, v = random.normal(size=(2, runs))
        signal = np.empty((SAMPLES, runs))
        for n in range(-_SETTLING, SAMPLES):
            turn = turns[max(n, 0)]
            cos, sin = np.cos(turn), np.sin(turn)
            for kick in random.normal(size=(_SUBSTEPS, runs)):
                v = kept * v + np.sqrt(1 - kept**2) * kick - turn * x * np.expm1(-depth * x * x)
                x, v = cos * x + sin * v, cos * v - sin * x
            signal[max(n, 0)] = x
        return signal.T + self.noise[:, None] * random.normal(size=(runs, SAMPLES))


def main() -> None:
    parser = argparse.ArgumentParser(description="Coverage of the spectrum's intervals.")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    random = np.random.default_rng(options.seed)
    particles = Particles.drawn(options.runs, random)
    records = particles.record(random)
    pairs = records + particles.record(random, 1.1 * FREQUENCY)
    scores, widths = [], []
    for record, pair, damping in zip(records, pairs, particles.damping, strict=True):
        try:
            fit, other, low, high = (
                lab.fit_spectrum(lab.Trace(values, STEP), share * FREQUENCY)
                for values, share in ((record, 0.93), (record, 1.08), (pair, 1), (pair, 1.1))
            )
        except ocp.InputError as error:
            print(error)
            scores.append([False] * 6)
            continue
        assert fit.frequency and fit.damping and other.frequency and low.frequency
        assert high.frequency
        apart = abs(high.frequency.value / low.frequency.value - 1.1) < 0.03
        same = abs(other.frequency.value - fit.frequency.value) < 0.1 * fit.frequency.error
        covered = fit.frequency.covers(FREQUENCY), fit.damping.covers(damping)
        scores.append([*covered, same, not fit.other_peaks, fit.broadened, apart])
        widths.append([fit.frequency.error / FREQUENCY, fit.damping.error / damping])
    names = (
        "frequency covered", "damping covered", "the same from either --near", "fitted as one peak",
        "called broadened", "told from an axis 10% above",
    )  # fmt: skip
    for name, count in zip(names, np.sum(scores, axis=0), strict=True):
        print(f"{name:30}{count:4} of {options.runs}")
    print("median errors: frequency {:.2%}, damping {:.0%}".format(*np.median(widths, axis=0)))


if __name__ == "__main__":
    main()
