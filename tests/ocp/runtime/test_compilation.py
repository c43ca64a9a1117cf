import gc
import threading

import jax
import numpy as np
import pytest

import ocp
from ocp.runtime import devices
from ocp.runtime.compilation import about_to_compile, compiled, forget, remembered
from ocp.runtime.meanwhile import while_compiling


def test_an_answer_is_remembered_by_value_and_not_by_identity():
    calls = []
    total = remembered()(lambda x: calls.append(1) or x.sum())
    array = np.ones(3)
    assert (total(array), total(array.copy()), len(calls)) == (3, 3, 1)
    array[0] = 5
    assert (total(array), len(calls)) == (7, 2)
    forget()
    assert (total(array), len(calls)) == (7, 3)
    assert jax.grad(total)(array).tolist() == [1, 1, 1]


def test_each_compile_starts_one_job_on_another_thread_and_its_error_is_dropped(monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 2)
    threads = []
    jobs = lambda: 1 / 0, *[lambda: threads.append(threading.current_thread())] * 2
    with while_compiling(*jobs):
        about_to_compile()
        about_to_compile()
    about_to_compile()
    assert len(threads) == 1 and threads[0] is not threading.current_thread()


def test_a_bound_method_is_a_pytree():
    trap, state = ocp.LaggedTrap(0.5), np.array([1.0, 0.0, 1.0, 1.0])
    assert jax.jit(lambda method: method(state, 2.0))(trap.dynamics)[-1] == 2


@pytest.mark.parametrize("collecting", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was_even_after_an_error(collecting):
    @compiled
    def broken(x):
        raise ValueError("broken")

    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(ValueError, match="broken"):
            broken(np.ones(2))
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
