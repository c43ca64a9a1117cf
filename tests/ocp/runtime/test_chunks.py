import jax
import numpy as np
import pytest

from ocp.runtime.chunks import Recursion, in_chunks
from ocp.runtime.compilation import compiled, packed


def running_sum(total, x):
    return total + x, total


@pytest.mark.parametrize("count", [1, 4, 9])
@pytest.mark.parametrize("last", [False, True])
def test_any_number_of_points_goes_through_one_shape(count, last):
    shapes, points = set(), np.arange(3.0 * count).reshape((3, count) if last else (count, 3))

    def kernel(x):
        shapes.add(x.shape)
        return {"twice": 2 * x}

    assert in_chunks(kernel, points, size=4, last=last)["twice"].tolist() == (2 * points).tolist()
    assert shapes == {(3, 4) if last else (4, 3)}


@pytest.mark.parametrize("count", [1, 4, 9])
@pytest.mark.parametrize("reverse", [False, True])
def test_a_recursion_in_chunks_is_a_scan(count, reverse):
    inputs = 2.0 ** np.arange(count)
    found = Recursion(running_sum, reverse=reverse)(np.zeros(()), inputs, 4)
    wanted = jax.lax.scan(running_sum, np.zeros(()), inputs, reverse=reverse)
    assert [x.tolist() for x in found] == [x.tolist() for x in wanted]


def test_a_recursion_that_stops_early_still_has_a_result_for_each_input():
    recursion = Recursion(running_sum, going=lambda total: total < 5.5)
    for run in (recursion, jax.jit(recursion, static_argnums=2)):
        total, results = run(np.zeros(()), np.ones(11), 4)
        assert (total, results.shape) == (6, (11,))


def test_a_packed_argument_arrives_whole():
    tree = {"a": np.arange(6.0).reshape(2, 3), "b": np.float64(2), "c": np.arange(2), "d": 3}
    function = compiled(lambda x: x["a"][1] * x["b"] + x["c"][1] * x["d"])
    assert function(packed(tree)).tolist() == [9, 11, 13]
    assert function(packed(tree | {"d": 4})).tolist() == [10, 12, 14]
