"""Control flow that is written once: Python runs it on concrete numbers, and XLA under a trace."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Int

from ocp.runtime.arrays import Array, is_traced

State = TypeVar("State")


class Iteration(Protocol[State]):
    """An iterative method. Its `init` takes whatever it needs, and gives the first state."""

    def step(self, state: State, /) -> State: ...
    def terminate(self, state: State, /) -> Bool[Array, ""]: ...


def iterate(method: Iteration[State], state: State) -> State:
    return while_loop(lambda state: ~method.terminate(state), method.step, state)


def while_loop(
    going: Callable[[State], Bool[Array, ""]], step: Callable[[State], State], state: State
) -> State:
    if is_traced(state):
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def fori_loop(
    count: int, step: Callable[[Int[Array, ""] | int, State], State], state: State
) -> State:
    if is_traced(state):
        return jax.lax.fori_loop(0, count, step, state)
    for index in range(count):
        state = step(index, state)
    return state


def cond(which: Bool[Array, ""], yes: Callable[[], State], no: Callable[[], State]) -> State:
    if isinstance(which, jax.core.Tracer):
        return jax.lax.cond(which, yes, no)
    return yes() if which else no()


def select(which: Bool[Array, ""], yes: State, no: State) -> State:
    """One of two pytrees."""
    if isinstance(which, jax.core.Tracer):
        return jax.tree.map(lambda a, b: jnp.where(which, a, b), yes, no)
    return yes if which else no
