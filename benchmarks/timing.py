"""Fair timing: warm-up, waiting for the device, interleaved repeats, medians."""

import itertools
import math
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params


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


class Work(NamedTuple):
    """What a program does at the least."""

    operations: float  # real ones, in its matrix products and convolutions
    bytes: float  # that its FFTs read and write


def work_of(jaxpr: Any) -> Work:
    """A loop of unknown length counts once, and of several branches the cheapest counts."""
    total = np.zeros(2)
    for step in jaxpr.eqns:
        name, inner = step.primitive.name, np.array([*map(work_of, jaxprs_in_params(step.params))])
        if name in ("dot_general", "conv_general_dilated"):
            (left, right), out = (variable.aval for variable in step.invars), step.outvars[0].aval
            numbers = step.params["dimension_numbers"]
            if name == "dot_general":
                terms = math.prod(left.shape[axis] for axis in numbers[0][0])
            else:
                terms = right.size // right.shape[numbers.rhs_spec[0]]
            total[0] += (8 if out.dtype.kind == "c" else 2) * terms * out.size
        elif name == "fft":
            total[1] += sum(v.aval.size * v.aval.dtype.itemsize for v in (*step.invars, *step.outvars))
        elif name == "custom_linear_solve":
            total += work_of(step.params["jaxprs"].solve.jaxpr)
        elif len(inner):
            total += (
                np.min(inner, axis=0)
                if name == "cond"
                else np.sum(inner, axis=0) * step.params.get("length", 1)
            )
    return Work(*total)


def machine() -> str:
    """What the figures were measured on."""
    device = jax.devices()[0].device_kind
    return f"JAX {jax.__version__} on {device}, {platform.machine()}, {os.cpu_count()} cores"


def table(title: str, header: list[str], rows: Iterable[list[Any]]) -> None:
    """Print a table as Markdown."""
    print(f"\n## {title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def marked(scores: list[float], digits: int) -> list[str]:
    """For a table, with the lowest in bold."""
    return [f"**{s:.{digits}f}**" if s == min(scores) else f"{s:.{digits}f}" for s in scores]
