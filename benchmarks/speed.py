"""Speed and memory, as ratios from one run: `python -m benchmarks.speed [SECTION ...]`.

Unless a section says otherwise: float64, jittered, m = 512, 1024 points, three pieces.
"""

import functools
import itertools
import multiprocessing
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxrecon
from jaxrecon import Hybrid, PiecewisePolynomial, examples, reconstruct, sampling
from tests import transcription

from . import rivals
from .problems import random_signals
from .timing import machine, peak_memory, race, seconds, table, work_of, working_memory

K, X, EDGES = sampling.jittered(512), (np.arange(1024) + 0.5) / 1024, np.array([0.3, 0.7])
Y = examples.f2.samples(K)


def _ms(time: float) -> str:
    return f"{1e3 * time:.4g}"


def single() -> None:
    """One signal, with new frequencies and edges at each call."""
    problems = [
        (k := sampling.jittered(512, seed=i), examples.f2.samples(k), EDGES + 1e-9 * i) for i in range(8)
    ]
    inputs = itertools.cycle(problems)

    def ours(method: jaxrecon.Method, k: Any, y: Any, edges: Any) -> Any:
        return reconstruct(k, y, X, edges=edges, method=method).values

    def paper(k: Any, y: Any, edges: Any) -> Any:
        return transcription.hybrid(k, y, X, edges, 307)

    methods = {"Hybrid(noise=0)": Hybrid(noise=0), "Hybrid.published": Hybrid.published(307, delta=1 / 40)}
    runs = {"the paper in NumPy": paper} | {name: functools.partial(ours, m) for name, m in methods.items()}
    times = race({name: lambda run=run: run(*next(inputs)) for name, run in runs.items()})
    memory = {name: f"{working_memory(runs[name], *problems[0]) / 1e6:.0f}" for name in methods}
    rows = [
        [name, _ms(t), f"{times['the paper in NumPy'] / t:.1f}", memory.get(name, "")]
        for name, t in times.items()
    ]
    table("One signal", ["", "ms", "times as fast", "working MB"], rows)


def stages() -> None:
    """What each stage of `Hybrid(noise=0)` adds, from methods that stop before it."""
    methods = {
        "polynomials": (PiecewisePolynomial(), "values"),
        "and the frame": (Hybrid(noise=0), "residual"),
        "and the filter": (Hybrid(delta=0.0, noise=0), "values"),
        "and extrapolation": (Hybrid(noise=0), "values"),
    }

    def compiled(method: jaxrecon.Method, field: str) -> Callable[[], Any]:
        run = jax.jit(lambda k, y, x, edges: getattr(reconstruct(k, y, x, edges=edges, method=method), field))
        return lambda: run(K, Y, X, EDGES)

    times = race({name: compiled(*entry) for name, entry in methods.items()})
    table("Stages", ["", "ms so far"], [[name, _ms(t)] for name, t in times.items()])


def batch() -> None:
    """A plan on 4096 signals, against FINUFFT."""
    host = examples.add_noise(np.tile(Y, (4096, 1)), 40)
    samples = jnp.asarray(host)
    square = jnp.ones((2048, 2048))
    gridding = rivals.finufft_plan(K, len(X), len(host))
    plans = {
        f"{type(method).__name__}(), {'real' if real else 'complex'}": jaxrecon.plan(
            K, X, edges=EDGES, method=method, real=real
        )
        for method in (Hybrid(), PiecewisePolynomial())
        for real in (True, False)
    }
    others = {"FINUFFT": lambda: gridding(host), "product": lambda: square @ square}
    times = race(
        others | {name: functools.partial(plan, samples) for name, plan in plans.items()}, repeats=11
    )
    peak, rows = 2 * 2048**3 / times["product"], [["FINUFFT type 1", _ms(times["FINUFFT"]), "1", ""]]
    for name, plan in plans.items():
        rate = len(host) * work_of(jax.make_jaxpr(plan)(samples[0]).jaxpr).operations / times[name]
        rows.append([name, _ms(times[name]), f"{times[name] / times['FINUFFT']:.2f}", f"{rate / peak:.0%}"])
    table(
        "A plan on 4096 signals", ["", "ms", "over FINUFFT", f"of the peak, {peak / 1e9:.0f} GFLOP/s"], rows
    )


def _unknown_edges() -> tuple[np.ndarray, ...]:
    """The frequencies and points, and 64 signals with 0 to 10 edges: clean, and at 40 dB."""
    k = sampling.jittered(256)
    clean = np.array([f.samples(k) for f in random_signals(64, 256)])
    return k, rivals.grid(513), clean, examples.add_noise(clean, 40)


def automatic() -> None:
    """Signals with unknown edges, m = 256, against total variation at 40 dB."""
    k, x, clean, samples = _unknown_edges()
    solve = functools.partial(rivals.total_variation, k, samples[2], 513, 0.03)  # its most accurate weight
    limit, steps = solve(5000), 50
    while np.linalg.norm(solve(steps) - limit) > 1e-4 * np.linalg.norm(limit):
        steps = round(1.15 * steps)
    theirs = {f"SigPy total variation, to 1e-04 of its limit: {steps} steps": functools.partial(solve, steps)}
    calls = {
        "reconstruct": lambda y: reconstruct(k, y, x, throw=False),
        "under jit(vmap(...))": jax.jit(jax.vmap(lambda y: reconstruct(k, y, x))),
    }
    ours = {
        f"{way}, {name}": functools.partial(call, y)
        for name, y in {"40 dB": samples, "clean": clean}.items()
        for way, call in calls.items()
    }
    times = race(ours | theirs, repeats=5)
    times |= {name: times[name] / len(samples) for name in ours}
    rows = [[name, _ms(t), f"{t / times['reconstruct, 40 dB']:.1f}"] for name, t in times.items()]
    table("The automatic call", ["", "ms per signal", "ratio"], rows)


def lock_step() -> None:
    """The batch of `automatic` by the branches that a GPU takes, which runs all signals in step."""
    k, x, _, samples = _unknown_edges()
    plain = functools.partial(reconstruct, k, samples, x, throw=False)
    with mock.patch("jax.default_backend", return_value="gpu"):
        together = jax.jit(jax.vmap(lambda y: reconstruct(k, y, x))).lower(samples).compile()
    times = race({"plain batch": plain, "in lock step": lambda: together(samples)}, repeats=3)
    rows = [[name, _ms(t / len(samples)), f"{t / times['plain batch']:.1f}"] for name, t in times.items()]
    table("As on a GPU", ["", "ms per signal", "ratio"], rows)


def large() -> None:
    """f2 at 2m points, by the matrix-free path. The peak is the process's, compilation included."""
    rows, first = [], None
    for m in (65536, 524288):
        k, x = sampling.jittered(m), (np.arange(2 * m) + 0.5) / (2 * m)
        run = functools.partial(
            reconstruct, k, examples.f2.samples(k), x, edges=EDGES, method=Hybrid(noise=0)
        )
        error, memory, time = abs(run().values - examples.f2(x)).max(), peak_memory() / 1e9, seconds(run)
        first = first or (time, memory)
        costs = f"{time:.1f}", f"{time / first[0]:.1f}", f"{memory:.2f}", f"{memory / first[1]:.1f}"
        rows.append([f"{len(k):,}", *costs, f"{error:.1e}"])
    table("Large problems", ["samples", "s", "ratio", "peak GB", "ratio", "max error"], rows)


def large_auto() -> None:
    """`Auto` on f2 at m = 65,536 and 2m points. The first call compiles."""
    k, x = sampling.jittered(65536), (np.arange(131072) + 0.5) / 131072
    run = functools.partial(reconstruct, k, examples.f2.samples(k), x)
    first, error = seconds(run), abs(run().values - examples.f2(x)).max()
    row = [f"{first:.0f}", f"{seconds(run):.0f}", f"{error:.1e}", f"{peak_memory() / 1e9:.2f}"]
    table("Auto at m = 65,536", ["first call, s", "s", "max error", "peak GB"], [row])


def gradient() -> None:
    """The loss of one signal, and its gradient in δ, α and κ."""
    rows, truth = [], examples.f2(X)
    for name, method in {
        "Hybrid": Hybrid(1e-3, noise=0),
        "smoothed": Hybrid(0.025, 1.0, 1 / 15, extrapolation_degree=16, variant="smoothed"),
    }.items():

        def loss(method: Hybrid, k: Any, y: Any, x: Any, edges: Any) -> Any:
            return jnp.mean((reconstruct(k, y, x, edges=edges, method=method).values.real - truth) ** 2)

        def of_three(values: Any, *problem: Any, method: Hybrid = method) -> Any:
            options = {name: getattr(method, name) for name in ("extrapolation_degree", "variant", "noise")}
            return loss(Hybrid(*values, **options), *problem)

        arguments = (method.delta, method.alpha, method.kappa), K, Y, X, EDGES
        programs = {"value": jax.jit(of_three), "both": jax.jit(jax.value_and_grad(of_three))}
        times = race({key: functools.partial(program, *arguments) for key, program in programs.items()})
        rows.append([name, _ms(times["value"]), _ms(times["both"]), f"{times['both'] / times['value']:.1f}"])
    table("Gradients", ["", "value, ms", "with gradient, ms", "ratio"], rows)


SECTIONS = {f.__name__: f for f in (single, stages, batch, automatic, lock_step, large, large_auto, gradient)}


def _run(name: str) -> None:
    jax.config.update("jax_enable_x64", True)
    print(machine()) if name == "machine" else SECTIONS[name]()


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= SECTIONS.keys():
        sys.exit(f"The sections are: {', '.join(SECTIONS)}.")
    for section in ["machine", *(sys.argv[1:] or SECTIONS)]:  # a process each, so that memory is its own
        process = multiprocessing.get_context("spawn").Process(target=_run, args=(section,))
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(process.exitcode)
