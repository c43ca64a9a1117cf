"""JAX's settings: those that the solvers need, and those that tell programs apart."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import jax

from ocp.runtime.errors import InputError

# XLA's CPU backend compiles a loop into one kernel only if a pass touches under 1 kB. As separate
# kernels a Riccati sweep is eight times slower, and a whole solve three times. XLA ignores backend
# options that it does not know, and reads this one when the first array is made.
_SMALL_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=2000000"
# The settings that change a program's arithmetic or how it is compiled.
_DECISIVE = (
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_disable_most_optimizations",
    "jax_exec_time_optimization_effort",
    "jax_optimization_level",
    "jax_random_seed_offset",
    "jax_threefry_partitionable",
)
_BY_THREAD = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
)


def set_up() -> None:
    jax.config.update("jax_enable_x64", True)
    # Handing each kernel to another thread takes longer than most of them run.
    if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    flags = os.environ.get("XLA_FLAGS", "").strip()
    with suppress(OSError, UnicodeError):  # XLA will say what is wrong with the file.
        if flags and not flags.startswith("--"):  # It names a file of flags.
            flags = Path(flags).read_text().strip()
        if "xla_backend_extra_options" not in flags:
            os.environ["XLA_FLAGS"] = f"{flags} {_SMALL_LOOPS}".strip()


def decisive_settings() -> tuple[object, ...]:
    check_precision()
    return tuple([getattr(jax.config, name, None) for name in _DECISIVE])


def check_precision() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "ocp needs float64, and jax_enable_x64 has been switched off since it was imported. "
            "Switch it on again, or call ocp inside `with jax.enable_x64(True):`."
        )


@contextmanager
def own_settings() -> Iterator[None]:
    """Set aside the user's debugging aids, which are meant for their own code.

    The solvers mix dtypes, step through NaN on the way to an answer, and cannot run uncompiled.
    """
    check_precision()
    with without_aids():
        yield


def without_aids() -> AbstractContextManager[object]:
    config: Any = jax.config
    aids = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    if not aids and config.jax_numpy_dtype_promotion == "standard":  # Much the quicker way.
        return nullcontext()
    stack = ExitStack()
    stack.enter_context(jax.disable_jit(False))
    stack.enter_context(jax.numpy_dtype_promotion("standard"))
    stack.enter_context(jax.debug_nans(False))
    stack.enter_context(jax.debug_infs(False))
    return stack


def handed_over() -> Callable[[], AbstractContextManager[None]]:
    """For another thread: `own_settings`, and those that a `with` block may have changed here."""
    values = [getattr(jax.config, f"jax_{name}") for name in _BY_THREAD]

    @contextmanager
    def settings() -> Iterator[None]:
        with ExitStack() as stack:
            for name, value in zip(_BY_THREAD, values, strict=True):
                stack.enter_context(getattr(jax, name)(value))
            stack.enter_context(own_settings())
            yield

    return settings
