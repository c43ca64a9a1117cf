"""Work that waits for the calling thread to compile, and then runs beside it.

Tracing holds the interpreter's lock and compiling does not. So one program is best traced while
another compiles, and where nothing has to be compiled, none of this work is done.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import numpy as np

from ocp.runtime import devices
from ocp.runtime.settings import own_settings

Job = Callable[[], object]
_start_next: ContextVar[Job] = ContextVar("start_next", default=lambda: None)


@contextmanager
def while_compiling(*jobs: Job) -> Iterator[None]:
    """Each compile inside starts the next job. Their results and errors are dropped."""
    waiting = list(jobs) if devices.cores() > 1 else []

    def perform(job: Job, device: object) -> None:
        _start_next.set(lambda: None)
        with devices.using(device), own_settings(), np.errstate(all="ignore"):
            job()

    def start_next() -> None:
        if waiting:
            with suppress(RuntimeError):  # No thread can start, as at the interpreter's exit.
                pool.submit(perform, waiting.pop(0), devices.default_device())

    with ThreadPoolExecutor() as pool:
        token = _start_next.set(start_next)
        try:
            yield
        finally:
            _start_next.reset(token)


def about_to_compile() -> None:
    _start_next.get()()
