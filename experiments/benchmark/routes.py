"""Time the cross-check of whichever release is on the path. For each line that it reads, of a
problem's numbers, it writes one of the seconds and the status. `releases` runs it."""

import json
import sys
import time

import jax

import direct_methods
import ocp
import pmp


def main() -> None:
    compiles: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: compiles.append(event)
    )
    forget = getattr(sys.modules.get("ocp.runtime.compilation"), "forget", lambda: None)
    ocp.enable_cache()
    for numbers in map(json.loads, sys.stdin):
        problem = (ocp.minimal_work if len(numbers) == 5 else ocp.minimal_time)(*numbers)
        for _ in range(2):  # Again, if anything had to be compiled.
            compiles.clear()
            forget()
            began = time.perf_counter()
            solvers = direct_methods.InteriorPoint(), pmp.Shooting()
            status = ocp.cross_check(problem, *solvers, throw=False).status
            seconds = time.perf_counter() - began
            if not compiles:
                break
        print(json.dumps([seconds, bool(status.solved)]), flush=True)


if __name__ == "__main__":
    main()
