"""Reading the functions that users write, and saying what is wrong with them."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ocp.core.problem import COMPLEX_ADVICE
from ocp.core.statement import Control, State
from ocp.runtime.arrays import Array
from ocp.runtime.errors import InputError
from ocp.runtime.recording import Recorded, record

_UNTRACEABLE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


def checked_recording(name: str, function: Any, state: State, *control: Control) -> Recorded:
    """Record the dynamics or a cost, or say what is wrong with it."""
    wanted = np.shape(state) if name == "dynamics" else ()
    signature = f"{name}(state, control)" if control else f"{name}(state)"
    if not callable(function):
        raise InputError(f"{signature} must be a function, got {function!r}.")
    try:
        inspect.signature(function).bind(state, *control)
    except TypeError as error:
        raise InputError(f"The function must be callable as {signature}: {error}.") from None
    except ValueError:
        pass  # It has no signature to read.

    def real(*arguments: Array) -> Array:
        returned = function(*arguments)
        if returned is None:
            raise InputError(f"{name} returned None. Is its `return` missing?")
        value = jnp.asarray(returned)
        if jnp.iscomplexobj(value):
            raise InputError(f"{name} returns complex numbers. {COMPLEX_ADVICE}")
        if value.shape != wanted:
            raise InputError(f"{name} must return shape {wanted}, got {value.shape}.")
        return value.astype(float)

    try:
        return record(real, state, *control)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        shapes = " and ".join(str(np.shape(x)) for x in (state, *control))
        raise InputError(
            f"{signature} fails on arrays of shape {shapes}. {_advice(error)}"
        ) from error


def _advice(error: Exception) -> str:
    """NumPy hides JAX's own error behind one of its own."""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return "It branches on a value. Use jax.numpy.where in place of `if`, `min` and `max`."
    if any(isinstance(cause, _UNTRACEABLE) for cause in (error, error.__cause__)):
        return "It hands a traced value to NumPy, SciPy, math or float(). Use jax.numpy instead."
    return f"{type(error).__name__}: {str(error).splitlines()[0]}"
