"""The same work on the CPU and on any accelerator that JAX sees."""

from functools import partial

import jax
import numpy as np

import direct_methods
import ocp
import pmp
from experiments.benchmark.timing import family, seconds

_COUNT, _CPU_CHUNK = 4096, 128


def main() -> None:
    print(f"A fast sweep of {_COUNT} problems, and one cross-check, on each kind of device")
    problem, on_cpu = ocp.minimal_work(1, 1.4, 0, 2, 3), None
    for kind in dict.fromkeys(["cpu", jax.default_backend()]):
        device, chunk = jax.local_devices(backend=kind)[0], _CPU_CHUNK if kind == "cpu" else _COUNT
        solver = direct_methods.InteriorPoint(200, tolerance=1e-7)
        sweep = partial(ocp.sweep, family(_COUNT), solver, device=kind, chunk_size=chunk)
        rows = sweep()
        on_cpu = rows.cost if on_cpu is None else on_cpu
        rate, apart = _COUNT / seconds(sweep, 3), np.nanmax(np.abs(rows.cost - on_cpu))
        with jax.default_device(device):
            check = partial(
                ocp.cross_check, problem, direct_methods.InteriorPoint(), pmp.Shooting()
            )
            latency = seconds(check, 10)
        print(f"{device.device_kind}: {rate:.0f} a second, {rows.solved.sum()} solved, ", end="")
        print(f"costs within {apart:.0e} of the CPU's. A check takes {1e3 * latency:.1f} ms.")
    if jax.default_backend() == "cpu":
        print('JAX sees no accelerator. For an NVIDIA GPU, run pip install ".[cuda]".')
    print()
