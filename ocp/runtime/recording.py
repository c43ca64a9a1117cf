"""Users' functions as data: what they compute, apart from the numbers that they compute it with.

A Python function says nothing about the globals and arrays that it reads, so it cannot be the key
of a compiled program. Its trace can. The numbers in the trace are taken out and passed as
arguments, so that other values reuse the program.
"""

import hashlib
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Float

from ocp.runtime.arrays import Array, is_key, is_traced
from ocp.runtime.errors import InputError
from ocp.runtime.module import Module
from ocp.runtime.settings import own_settings

# An object known only by its address, such as a callback, is not the same in another process.
_PROCESS = secrets.token_hex()


@dataclass(frozen=True)
class Program:
    """A trace without its numbers. Equal digests mean equal computations."""

    stands_for_user_code: ClassVar[bool] = True

    digest: str
    outputs: Any  # their pytree structure
    jaxpr: Jaxpr = field(compare=False, repr=False)
    primitives: frozenset[str] = field(compare=False, repr=False)
    portable: bool = field(compare=False, repr=False)  # whether the digest holds in any process
    source: tuple[Any, ...] | None = field(compare=False, repr=False)  # what `record` was given

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [var.aval.shape for var in self.jaxpr.outvars]  # type: ignore[attr-defined]

    @property
    def storable(self) -> bool:
        """Whether a program on disk can go by the digest, which sees a derivative rule of the
        user's only to first order."""
        return self.portable and "custom_jvp_call" not in self.primitives

    def reads(self, argument: int) -> bool:
        """Whether an output depends on this argument."""
        needed = {id(var) for var in self.jaxpr.outvars}
        for eqn in reversed(self.jaxpr.eqns):
            if needed & set(map(id, eqn.outvars)):
                needed |= set(map(id, eqn.invars))
        return id(self.jaxpr.invars[argument]) in needed

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace cannot be pickled, so the receiver traces the function again."""
        return _retraced, (self.source, self.digest if self.portable else None)


class Recorded(Module):
    """A function as it was when recorded. Only the arrays that it closed over have derivatives."""

    program: Program = eqx.field(static=True)
    literals: Float[Array, " literals"]
    constants: tuple[Array, ...]

    def __call__(self, *arguments: Any) -> Any:
        jaxpr = self.program.jaxpr
        literals = jnp.unstack(jax.lax.stop_gradient(jnp.asarray(self.literals)))
        numbers = [*map(jnp.asarray, self.constants), *literals]
        inputs = zip(jax.tree.leaves(arguments), jaxpr.invars[len(numbers) :], strict=True)
        found = jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(
            *numbers,
            *(x if is_key(x) else jnp.asarray(x, var.aval.dtype) for x, var in inputs),  # type: ignore[attr-defined]
        )
        return jax.tree.unflatten(self.program.outputs, found)


def record(function: Callable[..., Any], *examples: Any, rules: bool = True) -> Recorded:
    """Trace `function` on arrays like these. `rules` also covers its own derivative rules."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype), examples)
    with own_settings():
        # JAX remembers the trace of a function that it has seen, so it gets a new one.
        closed, outputs = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*shapes)
    jaxpr, literals, constants = _lifted(closed)
    source = None if is_traced(constants) else (function, shapes, rules)
    structure, primitives = jax.tree.structure(outputs), frozenset(_primitives(jaxpr))
    recorded = Recorded(
        Program("", structure, jaxpr, primitives, True, source), literals, constants
    )
    words = list(_words(jaxpr))
    if rules and "custom_jvp_call" in primitives:
        with own_settings(), suppress(TypeError):  # It has no forward derivative.
            words += _words(
                jax.make_jaxpr(lambda *x: eqx.filter_jvp(recorded, x, _moving(x)))(*shapes)
            )
    text = "\n".join(words)
    portable = " at 0x" not in text
    digest = hashlib.sha256((text if portable else text + _PROCESS).encode()).hexdigest()
    return replace(recorded, program=replace(recorded.program, digest=digest, portable=portable))


def _moving(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return eqx.filter(arguments, eqx.is_inexact_array)


def _retraced(source: tuple[Any, ...], digest: str | None) -> Program:
    function, shapes, rules = source
    program = record(function, *shapes, rules=rules).program
    if digest not in (None, program.digest):
        raise InputError(
            "A function of this problem no longer computes what it did when the problem was "
            "built, or another version of JAX is reading it. Build the problem again."
        )
    return program


def _lifted(closed: ClosedJaxpr) -> tuple[Jaxpr, Float[Array, " literals"], tuple[Array, ...]]:
    """The trace with a first input for each constant and each written number, and their values."""
    floats: dict[Var, Any] = {}
    others: dict[Var, Any] = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))

    def lift(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        aval: Any = atom.aval
        if aval.dtype == np.float64 and not aval.shape:
            floats[var := Var(aval)] = atom.val
        elif aval.shape or aval.weak_type:  # Other integers are indices, and best left in place.
            others[var := Var(aval)] = np.asarray(atom.val, aval.dtype)
        else:
            return atom
        return var

    equations = [eqn.replace(invars=list(map(lift, eqn.invars))) for eqn in closed.jaxpr.eqns]
    outputs = list(map(lift, closed.jaxpr.outvars))
    inputs = [*others, *floats, *closed.jaxpr.invars]
    jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs, eqns=equations, outvars=outputs)
    # A copy, because the user may go on to change the array in place.
    constants = (x if is_traced(x) or is_key(x) else np.array(x) for x in others.values())
    return jaxpr, np.array([float(x) for x in floats.values()]), tuple(constants)


def _primitives(jaxpr: Jaxpr) -> Iterator[str]:
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        for inner in jaxprs_in_params(eqn.params):
            yield from _primitives(inner)


def _words(thing: Any) -> Iterator[str]:
    """Everything that decides what a trace computes. Its printed form leaves out large arrays."""
    if isinstance(thing, ClosedJaxpr | Jaxpr):
        closed: Any = thing
        yield from _words(tuple(getattr(closed, "consts", ())))
        yield from _jaxpr_words(getattr(closed, "jaxpr", closed))
    elif isinstance(thing, tuple | list):
        yield f"{len(thing)} items"
        for item in thing:
            yield from _words(item)
    elif hasattr(thing, "shape") and hasattr(thing, "__array__"):
        array = np.asarray(jax.random.key_data(thing) if is_key(thing) else thing)
        yield f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    else:
        yield repr(thing)


def _jaxpr_words(jaxpr: Jaxpr) -> Iterator[str]:
    numbers: dict[Any, int] = {}

    def names(atoms: Any) -> str:
        return " ".join(
            f"{atom.aval}={list(_words(atom.val))}"
            if isinstance(atom, Literal)
            else f"{atom.aval}#{numbers.setdefault(atom, len(numbers))}"
            for atom in atoms
        )

    yield f"{names(jaxpr.constvars)}; {names(jaxpr.invars)}"
    for eqn in jaxpr.eqns:
        yield f"{eqn.primitive.name} {names(eqn.invars)} -> {names(eqn.outvars)}"
        has_rule = eqn.primitive.name.startswith(("custom_jvp", "custom_vjp"))
        for name in ["call_jaxpr"] if has_rule else sorted(eqn.params):
            yield name
            yield from _words(eqn.params[name])
    yield names(jaxpr.outvars)
