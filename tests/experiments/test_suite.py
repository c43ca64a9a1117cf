import jax.numpy as jnp
import numpy as np
import pytest

import ocp
from experiments.suite import PROBLEMS
from experiments.suite.known import KNOWN
from experiments.suite.ours import guess_of, problem_of


def test_there_are_twenty_two():
    assert len(PROBLEMS) == 22


@pytest.mark.parametrize("name", PROBLEMS | KNOWN)
def test_each_is_stated_with_a_guess_at_which_its_dynamics_are_finite(name):
    entry = (PROBLEMS | KNOWN)[name](jnp)
    problem, guess = problem_of(entry), guess_of(entry)
    point = (0.0,) * entry.timed + (guess.states[0], guess.controls[0])
    assert isinstance(problem, ocp.Problem)
    assert np.isfinite(problem.system.dynamics(*point)).all()
