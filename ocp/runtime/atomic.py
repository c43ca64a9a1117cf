"""Writes that leave the earlier file whole if they fail or are interrupted."""

import json
import math
import os
import secrets
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ocp.runtime.errors import InputError


def writable_folder(folder: str | Path) -> Path:
    """Check, without creating it, that `folder` can be written. Call it before long work."""
    folder = Path(folder)
    nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
    if not nearest.is_dir():
        raise InputError(f"Cannot write to {folder}: {nearest} is not a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {folder}: no permission for {nearest}.")
    return folder


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `path` if the block succeeds."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    writable_folder(path.parent).mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{secrets.token_hex(6)}{path.suffix}")
    try:
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def write(path: str | Path, content: str | bytes) -> None:
    """Write one file. Text is stored as UTF-8."""
    write_together({Path(path): content})


def write_together(files: Mapping[Path, str | bytes | None]) -> None:
    """Write files that belong together, in order. None removes a file.

    Nothing is replaced until all are on disk, and Ctrl-C waits for the renaming to end.
    """
    with ExitStack() as outer, ExitStack() as renames:
        for path, content in reversed(list(files.items())):
            if content is not None:
                data = content.encode() if isinstance(content, str) else content
                renames.enter_context(replacing(path)).write_bytes(data)
        outer.enter_context(_uninterrupted())
        for path, content in files.items():
            if content is None:
                path.unlink(missing_ok=True)


def json_text(data: object, indent: int | None = 2) -> str:
    """Strict JSON: arrays become lists, and NaN and infinities become null."""
    return json.dumps(_plain(data), indent=indent, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "__array__"):
        return _plain(np.asarray(value).tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a polite kill until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    earlier = {
        number: signal.signal(number, lambda number, _: held.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        for received in held:
            signal.raise_signal(received)
