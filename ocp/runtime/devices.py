"""Choosing where to compute."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from ocp.runtime.errors import InputError


def find(name: str | None) -> list[Any]:
    """The local devices that `cpu`, `gpu` or `gpu:1` names. None is JAX's default kind."""
    if name is None:
        return jax.local_devices()
    kind, colon, index = name.strip().lower().partition(":")
    try:
        found = jax.local_devices(backend=kind) if kind else []
    except RuntimeError:
        found = []
    if colon:
        found = [device for number, device in enumerate(found) if str(number) == index]
    if not found:
        present = (f"{device.platform}:{n}" for n, device in enumerate(jax.local_devices()))
        raise InputError(f"There is no device {name!r}. JAX sees {', '.join(present)}.")
    return found


def using(device: Any) -> AbstractContextManager[object]:
    """Compute on `device` in this thread. Naming the default one would compile everything anew."""
    chosen = jax.config.values["jax_default_device"]
    is_default = chosen is None and device == jax.local_devices()[0]
    return nullcontext() if is_default else jax.default_device(device)


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
