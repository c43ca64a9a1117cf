"""The sweep that the tests disturb, and the processes that they start to do so.

child.py worker ADDRESS     a Dask worker that dies in its first task
child.py killed FOLDER      a sweep over two CPU devices that prints the device of each chunk,
                            and dies while saving the third
"""

import asyncio
import os
import signal
import sys

import jax
import numpy as np

import direct_methods
import ocp
from ocp.sweeps import batch, journal, tasks

LOOPBACK = "127.0.0.1"
SOLVER = direct_methods.InteriorPoint(intervals=16)  # small, like the system, to compile quickly
_DRAW = np.random.default_rng(0).uniform
PROBLEMS = {
    "k_i": 1.0,
    "k_f": np.append(_DRAW(1.2, 2, 46), [1.5, 9.0]),  # The last is out of bounds,
    "k_min": 0.0,
    "k_max": 4.0,
    "duration": np.append(_DRAW(1, 3, 46), [-1.0, 1.0]),  # and the one before it has no time.
    "system": ocp.OverdampedTrap(),
}


def sweep(problems=PROBLEMS, solver=SOLVER, **options):
    return ocp.sweep(problems, solver, chunk_size=8, **options)


def die(*_, **__):
    os.kill(os.getpid(), signal.SIGKILL)


def worker(address):
    from distributed import Worker

    async def work():
        options = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "nthreads": 1}
        async with Worker(address, death_timeout=60, **options) as running:
            await running.finished()

    tasks.solve_chunk = die
    asyncio.run(work())


def killed(folder):
    jax.config.update("jax_num_cpu_devices", 2)
    in_turn, record, calls = batch._in_turn, journal.Journal.record, iter(range(2))

    def watched(*arguments):
        print(jax.device_put(0.0).device.id, flush=True)
        return in_turn(*arguments)

    def cut_short(self, *arguments):
        record(self, *arguments)
        if next(calls, None) is None:
            path = os.path.join(folder, "finished.csv")
            os.truncate(path, os.path.getsize(path) - 10)
            die()

    batch._in_turn, journal.Journal.record = watched, cut_short
    sweep(folder=folder, threads=1)


if __name__ == "__main__":
    {"worker": worker, "killed": killed}[sys.argv[1]](sys.argv[2])
