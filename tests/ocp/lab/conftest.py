from pathlib import Path

import numpy as np
import pytest

import ocp
from ocp import lab

SCOPE_FILES = Path(__file__).parents[4] / "shared" / "scope-files"


@pytest.fixture(scope="session")
def scope_files():
    if not SCOPE_FILES.is_dir():
        pytest.skip("the real instrument files are not beside this checkout")
    return SCOPE_FILES


@pytest.fixture(scope="session")
def laboratory():
    return ocp.Laboratory.of(mass="2.4e-18 kg", temperature="290 K", damping="4.4 kHz")


@pytest.fixture(scope="session")
def problem(laboratory):
    k, duration = laboratory.k("170 kHz"), laboratory.s("12.6 us")
    return ocp.minimal_work(k, k / 2, laboratory.k("55 kHz"), k, duration)


@pytest.fixture(scope="session")
def protocols(problem):
    """`fastest` is the minimal-time protocol, whose middle bang lasts 250 ns."""
    edges = np.array([0, 0.0912770955, 0.0981698505, 0.18411576644])
    bangs = np.array([problem.k_min, problem.k_max, problem.k_min])
    named = {name: ocp.comparison_protocol(problem, name) for name in ("step", "polynomial")}
    return {**named, "fastest": ocp.Protocol.steps(edges, bangs)}


@pytest.fixture(scope="session")
def exact_traces():
    """Makes traces whose sample variance is exactly the given one, so that only bias is left."""

    def make(variance, step, start=0.0, count=200):
        values = np.random.default_rng(0).normal(size=(count, len(variance)))
        values = (values - values.mean(axis=0)) / values.std(axis=0, ddof=1)
        return lab.Trace(values * np.sqrt(variance), step, start)

    return make
