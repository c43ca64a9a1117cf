import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ocp


class Scaling:
    def scaled(self, x):
        return self.factor * x


class Mixed(Scaling, ocp.System):
    factor: jax.Array

    def dynamics(self, state, control):
        return self.scaled(state)


def test_a_bound_method_of_ours_is_a_pytree_of_its_numbers():
    bath = ocp.Bath(recoil=0.5)
    slope = eqx.filter_grad(lambda heating: heating(3.0))(bath.heating)
    assert jax.tree.leaves(slope) == [3.0]
    assert ocp.Bath.heating(bath, 3.0) == 2.5


def test_so_is_one_that_a_users_class_takes_from_anywhere():
    slope = eqx.filter_grad(lambda scaled: scaled(3.0))(Mixed(jnp.array(2.0)).scaled)
    assert jax.tree.leaves(slope) == [3.0]


@pytest.mark.parametrize("base", [ocp.System, ocp.StiffnessSystem, ocp.Solver])
def test_an_abstract_method_must_still_be_written(base):
    class Unfinished(base):
        pass

    with pytest.raises(TypeError, match="abstract"):
        Unfinished()


def test_a_bound_method_is_a_pytree():
    trap, state = ocp.LaggedTrap(0.5), np.array([1.0, 0.0, 1.0, 1.0])
    assert jax.jit(lambda method: method(state, 2.0))(trap.dynamics)[-1] == 2
