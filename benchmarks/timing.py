"""Fair timing: warm-up, waiting for the device, interleaved repeats, medians."""

import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax


def seconds(function: Callable[[], Any]) -> float:
    """The time of one call, until its result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(entrants: Mapping[str, Callable[[], Any]], repeats: int = 7) -> dict[str, float]:
    """The median time of each. They take turns, so that a busy machine slows all alike."""
    times: dict[str, list[float]] = {name: [] for name in entrants}
    for _ in range(repeats + 1):
        for name, function in entrants.items():
            time.sleep(0.15)  # the threads of the last entrant's library spin for a while
            times[name].append(seconds(function))
    return {name: statistics.median(rounds[1:]) for name, rounds in times.items()}


def peak_memory() -> int:
    """The most bytes in use so far: on the device if it says, else in this process."""
    if statistics := jax.devices()[0].memory_stats():
        return statistics["peak_bytes_in_use"]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def working_memory(function: Callable[..., Any], *arguments: Any) -> int:
    """The bytes that XLA sets aside for one call's temporaries and results."""
    analysis: Any = jax.jit(function).lower(*arguments).compile().memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def machine() -> str:
    """What the figures were measured on."""
    device = jax.devices()[0].device_kind
    return f"JAX {jax.__version__} on {device}, {platform.machine()}, {os.cpu_count()} cores"


def table(title: str, header: list[str], rows: list[list[Any]]) -> None:
    """Print a table as Markdown."""
    print(f"\n## {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def marked(scores: list[float], digits: int) -> list[str]:
    """For a table, with the lowest in bold."""
    return [f"**{s:.{digits}f}**" if s == min(scores) else f"{s:.{digits}f}" for s in scores]
