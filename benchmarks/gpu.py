"""The main jobs on JAX's default device, in float32: `python -m benchmarks.gpu [--data FOLDER] [JOB ...]`.

Each result is checked, and the exit code is 1 if one is wrong. A CPU gets smaller batches. The measured
scan is `brain.npz` in FOLDER. Peers are timed if installed: nufftax, cuFINUFFT or FINUFFT, and PyTorch.
"""

import argparse
import functools
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or the peers would find no memory left

import jax
import jax.numpy as jnp

from .gpu_jobs import JOBS, Job, Setting
from .timing import machine, race, table, work_of

_USUAL_DATA = Path(__file__).parents[2] / "shared" / "data" / "images"
_REPEATS = 3


class Rates(NamedTuple):
    """What the device does at best, each second."""

    operations: float  # in one large matrix product, at the full precision that ours have
    bytes: float  # read and written by one large copy


def measured_rates(on_cpu: bool) -> Rates:
    """By the same clock as the jobs."""
    side, count = (2048, 1 << 26) if on_cpu else (8192, 1 << 28)
    square, line = jax.random.normal(jax.random.key(0), (side, side)), jnp.ones(count)
    product = jax.jit(lambda a: jnp.matmul(a, a, precision="highest"))
    copy, held = jax.jit(jnp.negative, donate_argnums=0), [line]

    def in_place() -> Any:
        """A CPU would spend most of the time on fresh pages."""
        held[0] = copy(held[0])
        return held[0]

    times = race({"product": lambda: product(square), "copy": in_place})
    return Rates(2 * side**3 / times["product"], 2 * 4 * count / times["copy"])


def measure(job: Job, rates: Rates) -> tuple[list[Any], list[list[Any]], bool]:
    """A row for the job, one for each of its peers, and whether its result is right."""
    arguments, start = jax.block_until_ready(jax.device_put(job.arguments)), time.perf_counter()
    traced = jax.jit(job.function).trace(*arguments)
    compiled: Any = traced.lower().compile()
    compiling, sizes = time.perf_counter() - start, compiled.memory_analysis()
    peak = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    error = job.error(jax.device_get(compiled(*arguments)))

    peers, notes = {}, []
    for name, make in job.peers.items():
        try:
            peer = make()
            peers[name] = peer.run, job.error(peer.result())
        except ModuleNotFoundError as missing:
            notes.append([job.name, name, f"{missing.name} is not installed", "", ""])
        except Exception as failure:  # another library's fault should not cost the other figures
            notes.append([job.name, name, f"failed: {failure!r:.80}", "", ""])
    runs = {"": functools.partial(compiled, *arguments)} | {name: run for name, (run, _) in peers.items()}
    times = race(runs, _REPEATS)
    ours, work, right = times[""], work_of(traced.jaxpr.jaxpr), error <= job.limit
    moved = work.bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    row = [job.name, job.items, f"{job.items / ours:,.1f}", f"{compiling:.1f}", f"{peak / 1e9:.2f}"]
    row += [f"{work.operations / ours / rates.operations:.1%}", f"{moved / ours / rates.bytes:.1%}"]
    row += [f"{error:.3g}" + f", WRONG: at most {job.limit:.4g}" * (not right)]
    others = [
        [job.name, name, f"{job.items / times[name]:,.1f}", f"{times[name] / ours:.2f}", f"{theirs:.2g}"]
        for name, (_, theirs) in peers.items()
    ]
    return row, others + notes, right


def main() -> int:
    """Print each row as it comes, and then the peers'."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    options, start = parser.parse_args(), time.perf_counter()
    if not set(options.jobs) <= JOBS.keys():
        parser.error(f"The jobs are {', '.join(JOBS)}.")
    scan = (options.data or _USUAL_DATA) / "brain.npz"
    if options.data and not scan.exists():
        parser.error(f"There is no {scan}.")

    jax.config.update("jax_enable_x64", False)
    setting = Setting(jax.default_backend() == "cpu", scan if scan.exists() else None)
    rates, peers, verdicts = measured_rates(setting.on_cpu), [], []
    print(f"{machine()}: {rates.operations / 1e9:,.0f} GFLOP/s, {rates.bytes / 1e9:,.0f} GB/s copied")

    def rows() -> Any:
        for job in (job for name in options.jobs or JOBS for job in JOBS[name](setting)):
            row, others, right = measure(job, rates)
            peers.extend(others)
            verdicts.append(right)
            yield row

    header = ["", "items", "a second", "compiling, s", "peak GB", "of products' rate", "of copies'", "error"]
    table("The jobs", header, rows())
    table("Peers", ["", "", "items a second", "time over ours", "error"], peers)
    print(f"\n{sum(verdicts)} of {len(verdicts)} are right. It took {time.perf_counter() - start:.0f} s.")
    return int(not all(verdicts))


if __name__ == "__main__":
    raise SystemExit(main())
