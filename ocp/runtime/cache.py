"""Compiled programs kept on disk between processes.

JAX's own cache still traces a program in order to look it up, and tracing the solvers takes
longer than everything else in a run. So they are stored whole, under a key made of their source,
their arguments' shapes and the digests of users' functions. Any other program goes to JAX's cache,
in a folder beside them.
"""

import hashlib
import os
import pickle
import platform
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.extend.backend import get_compile_options
from platformdirs import user_cache_path

from ocp.runtime import atomic
from ocp.runtime.errors import InputError

PACKAGES = ("ocp", "direct_methods", "pmp")
_DIGEST_BYTES = hashlib.sha256().digest_size
_LIMIT_MIB = 2048
# Nothing else is ever deleted, whatever else the folder holds.
_ENTRIES = {"programs": re.compile(r"[0-9a-f]{64}"), "jax": re.compile(r".+-[0-9a-f]{64}-cache")}
_SLACK = 0.05  # of the limit, which may be written before the folder is measured again
_written: list[int] = []
_folder: Path | None = None
_limit = _LIMIT_MIB * 2.0**20


def enable_cache(directory: str | Path | None = None, *, limit_mib: float = _LIMIT_MIB) -> None:
    """Keep compiled programs in `directory`, `$OCP_CACHE_DIR` or the user's cache folder.

    A folder that is damaged or cannot be written only costs time, and it is safe to delete. It
    holds machine code, so do not share it with anyone whose code you would not run. Past
    `limit_mib`, the programs that have gone unused the longest are deleted.
    """
    global _folder, _limit
    if not limit_mib > 0:
        raise InputError(f"limit_mib must be positive, got {limit_mib}.")
    folder = Path(directory or os.environ.get("OCP_CACHE_DIR") or user_cache_path("levitated-ocp"))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    _folder, _limit = folder / "programs", limit_mib * 2.0**20
    _prune(folder)  # JAX's own entries are written without our knowing.
    if jax.config.values["jax_compilation_cache_dir"] is None and os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def is_enabled() -> bool:
    return _folder is not None


def is_own(kind: Callable[..., Any]) -> bool:
    """Whether a type or a function is fixed by the source that the cache's keys cover."""
    return kind.__module__.partition(".")[0] in PACKAGES


def path_for(description: str) -> Path | None:
    if _folder is None:
        return None
    packages = tuple(name for name in PACKAGES if name == "ocp" or name in description)
    key = "\n".join([description, _machine(), *map(source_digest, packages)])
    return _folder / hashlib.sha256(key.encode()).hexdigest()


def can_hold(program: jax.stages.Lowered) -> bool:
    """Not one that calls out, as to LAPACK, since nothing would have loaded what it calls; nor one
    whose results hold a user's function."""
    with suppress(Exception):
        pickle.dumps(_instance(program.out_tree))
        return "custom_call" not in program.as_text()
    return False


def _instance(structure: Any) -> Any:
    """The structure of an Equinox module does not survive pickling, but an instance does."""
    return structure.unflatten(range(structure.num_leaves))


def read(path: Path, device: jax.Device) -> jax.stages.Compiled | None:
    # Whatever is wrong with an entry, compiling again mends it.
    with suppress(Exception):
        stored = path.read_bytes()
        digest, body = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(body).digest() == digest:
            with suppress(OSError):
                path.touch()
            code, inputs, outputs = pickle.loads(body)
            return serialize_executable.deserialize_and_load(
                code,
                inputs,
                jax.tree.structure(outputs),
                backend=device.client,
                execution_devices=[device],
            )
    return None


def write(path: Path, program: jax.stages.Compiled) -> None:
    with suppress(Exception):
        code, inputs, outputs = serialize_executable.serialize(program)
        body = pickle.dumps((code, inputs, _instance(outputs)))
        path.parent.mkdir(exist_ok=True)
        with atomic.replacing(path) as scratch:
            scratch.write_bytes(hashlib.sha256(body).digest() + body)
        _written.append(len(body))
        if sum(_written) > _SLACK * _limit:
            _prune(path.parents[1])


def _prune(folder: Path) -> None:
    _written.clear()
    with suppress(OSError):  # Another process may be doing the same.
        entries = [
            (path.stat(), path)
            for name, pattern in _ENTRIES.items()
            for path in (folder / name).glob("*")
            if pattern.fullmatch(path.name)
        ]
        kept = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            if (kept := kept + status.st_size) > _limit:
                path.unlink(missing_ok=True)


@cache
def source_digest(package: str) -> str:
    """Of a package's or a module's Python files, as this process first read them."""
    file = Path(getattr(import_module(package), "__file__", None) or os.devnull)
    files = sorted(file.parent.rglob("*.py")) if file.name == "__init__.py" else [file]
    texts = (path.read_bytes().replace(b"\r\n", b"\n") for path in files if path.is_file())
    return hashlib.sha256(b"".join(texts)).hexdigest()


@cache
def _machine() -> str:
    """Machine code for one processor may not run on another that shares the folder."""
    processor = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [version(name) for name in ("jax", "jaxlib", "diffrax", "equinox")]
    # XLA reads XLA_FLAGS only once, perhaps before this package added to it. These are in force.
    options = get_compile_options(num_replicas=1, num_partitions=1).SerializeAsString()
    return repr([processor, sys.version, options, versions])
