"""An entry of the suite as a problem of ours."""

from dataclasses import fields

import numpy as np

import ocp
from experiments.suite.entry import Entry

_NOT_ARGUMENTS = ("dynamics", "published", "guess", "guess_duration")


def problem_of(entry: Entry) -> ocp.Problem:
    given = {f.name: getattr(entry, f.name) for f in fields(entry) if f.name not in _NOT_ARGUMENTS}
    return ocp.control_problem(entry.dynamics, time_scale=entry.guess_duration, **given)


def guess_of(entry: Entry) -> ocp.Trajectory:
    fractions = np.linspace(0, 1, 33)
    states, controls = zip(*map(entry.guess, fractions), strict=True)
    duration = entry.duration or entry.guess_duration or 1.0
    return ocp.Trajectory(fractions * duration, np.array(states), np.array(controls))
