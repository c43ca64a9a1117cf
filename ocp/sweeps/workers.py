"""Where tasks run: on this machine's threads, or on a Dask cluster."""

import logging
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import NamedTuple

import jax

from ocp.runtime import devices
from ocp.runtime.cache import enable_cache
from ocp.runtime.errors import InputError, SolveError
from ocp.sweeps.tasks import Method, Outcome, Task, run

_LOST = "The scheduler was lost. Run the sweep again to resume it."
_CONNECT_SECONDS = 10
# Tasks in flight for each thread: enough to keep it busy, and few enough to bound the memory.
_QUEUED = 3
_RECOUNT_SECONDS = 5.0  # how soon workers that join a cluster are given tasks


class Workers(NamedTuple):
    executor: Executor
    threads: Callable[[], int]
    function: Callable[[Task, Method, int], Outcome]

    def finish(
        self, tasks: Iterable[Task], method: Method
    ) -> Generator[tuple[Task, Future], None, None]:
        """Each task with its ended future, as they end."""
        waiting, running = enumerate(tasks), dict[Future, Task]()
        try:
            while True:
                room = max(_QUEUED * self.threads() - len(running), 0)
                for turn, task in islice(waiting, room):
                    running[self.executor.submit(self.function, task, method, turn)] = task
                if not running:
                    return
                for future in wait(running, _RECOUNT_SECONDS, FIRST_COMPLETED).done:
                    if future.cancelled():
                        raise SolveError(_LOST)
                    yield running.pop(future), future
        finally:
            for future in running:
                future.cancel()


@contextmanager
def local(device: str | None, threads: int | None) -> Iterator[Workers]:
    """Compiled programs release the GIL, so threads use every core and share one compilation."""
    found = devices.find(device)
    count = threads or max(devices.cores(), len(found))
    executor = ThreadPoolExecutor(count, "ocp-sweep")
    try:
        yield Workers(executor, lambda: count, run)
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def cluster(address: str) -> Iterator[Workers]:
    """Dask runs a lost worker's tasks again elsewhere. Workers need no shared file system."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            'A scheduler needs Dask. Install it with: pip install ".[dask]"'
        ) from error
    if not address.strip():  # Dask would start a cluster of its own.
        raise InputError("The scheduler's address is empty. Give one like tcp://127.0.0.1:8786.")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error

    def threads() -> int:
        try:
            count = sum(client.nthreads().values())
        except (OSError, RuntimeError, AttributeError) as error:
            raise SolveError(_LOST) from error
        if not count:
            logging.getLogger("ocp").warning("Waiting for a worker to join %s.", address)
        return max(count, 1)

    with client:
        cached = jax.config.values["jax_compilation_cache_dir"] is not None
        yield Workers(client.get_executor(pure=False), threads, _run_cached if cached else run)


def _run_cached(task: Task, method: Method, turn: int) -> Outcome:
    """A worker keeps a compilation cache of its own if the caller does."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        enable_cache()
    return run(task, method, turn)
