import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ocp.runtime.compilation import compiled
from ocp.runtime.recording import record

X = np.array([0.5, 2.0])


def digest(function):
    return record(function, X).program.digest


def test_numbers_are_data_and_operations_are_not():
    def function(a, n, matrix):
        return lambda x: jnp.where(x > a, n, matrix @ x) * a

    one, other = function(1.0, 3, np.eye(2)), function(0.1, -2, jnp.ones((2, 2)))
    assert digest(one) == digest(other) != digest(lambda x: one(x) + 1)
    assert record(other, X)(X) == pytest.approx(np.asarray(other(X)))


def test_large_arrays_inside_a_nested_function_count():
    def function(table):
        return lambda x: jax.jit(lambda y: jnp.interp(y, np.arange(2000.0), table))(x)

    tables = np.zeros((2, 2000))
    tables[1, 1000] = 1
    first, second = (record(function(table), X) for table in tables)
    assert (first(X + 998)[1], second(X + 998)[1]) == (0, 1)
    evaluate = compiled(lambda recorded, x: recorded(x))
    assert [evaluate(each, X + 998)[1] for each in (first, second)] == [0, 1]


def test_a_changed_derivative_rule_counts():
    def function(slope):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return identity

    assert digest(function(1.0)) == digest(function(1.0)) != digest(function(2.0))


def test_a_live_function_passed_to_a_program_is_read_on_every_call():
    apply, gain = compiled(lambda function, x: function(x)), [1.0]

    def scaled(x):
        return gain[0] * x

    assert apply(scaled, X) == pytest.approx(X)
    gain[0] = 3.0
    assert apply(scaled, X) == pytest.approx(3 * X)
