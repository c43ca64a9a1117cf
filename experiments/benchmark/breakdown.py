"""Where a first and a warm cross-check of a user's system go, with no cache and on one thread."""

import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context

import jax

from experiments.benchmark.own_systems import checked
from ocp.runtime import compilation, devices

_EVENTS = {
    "jaxpr_trace_duration": "tracing",
    "jaxpr_to_mlir_module_duration": "lowering",
    "backend_compile_duration": "compiling",
}
_SYSTEMS = "pendulum", "crane"


def main() -> None:
    for name in _SYSTEMS:
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            print(*pool.submit(_profile, name).result(), "", sep="\n")


def _profile(name: str) -> list[str]:
    devices.cores = lambda: 1  # So that the parts add up.
    spans: dict[str, list[tuple[float, float]]] = defaultdict(list)

    def listen(event: str, start_time: float, end_time: float, **_: object) -> None:
        spans[event.rpartition("/")[2]].append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    first = _stages(name)
    parts = {label: _covered(spans[event]) for event, label in _EVENTS.items()}
    parts["the rest"] = sum(first.values()) - sum(parts.values())
    programs, before = len(spans["backend_compile_duration"]), compilation.this_thread.calls
    compilation.forget()
    warm = _stages(name)
    return [
        f"{name}: {programs} programs, and {compilation.this_thread.calls - before} calls of them",
        _line("first call", parts),
        _line("first call", first),
        _line("warm call", warm),
    ]


def _stages(name: str) -> dict[str, float]:
    """The seconds in each stage."""
    marks = [("stating it", time.perf_counter())]
    checked(name, progress=lambda stage: marks.append((stage, time.perf_counter())))
    seconds: Counter[str] = Counter()
    for (stage, start), (_, end) in pairwise([*marks, ("", time.perf_counter())]):
        seconds[stage] += end - start  # type: ignore[assignment]
    return dict(seconds)


def _covered(spans: list[tuple[float, float]]) -> float:
    """One trace may lie inside another."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0.0), max(reached, end)
    return total


def _line(title: str, seconds: dict[str, float]) -> str:
    parts = ", ".join(f"{name} {value:.2f}" for name, value in seconds.items())
    return f"  {title}, {sum(seconds.values()):.2f} s: {parts}"
