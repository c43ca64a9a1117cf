"""How often intervals cover the truth, over many simulated runs."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats

from ocp.lab import Estimate


def print_coverage(runs: Sequence[Mapping[str, tuple[Estimate, float]]]) -> None:
    """Each run has an estimate and the truth, by name."""
    low, high = stats.binom.interval(0.95, len(runs), 0.95)
    print(f"Exact intervals would cover in {low:.0f} to {high:.0f} of {len(runs)} runs.")
    print(f"{'':22}{'covered':>9}{'mean z':>9}{'spread of z':>13}")
    for name in runs[0]:
        pairs = [run[name] for run in runs]
        covered = sum(bool(found.covers(truth)) for found, truth in pairs)
        z = [(found.value - truth) / found.error for found, truth in pairs]
        print(f"{name:22}{covered:9}{np.mean(z):9.2f}{np.std(z):13.2f}")
