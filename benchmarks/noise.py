"""`Hybrid` in noise, on unseen signals of three families: `python -m benchmarks.noise [errors] [bars]`.

In float32, at m = 64 and 128 points. Each signal is real, and has its own two edges.
"""

import sys
from typing import Any

import jax
import numpy as np

import jaxrecon
from jaxrecon import Auto, Hybrid, examples, reconstruct, sampling

from .problems import Steps
from .timing import table

M = 64
K, X = sampling.jittered(M), (np.arange(128) + 0.5) / 128
FAMILIES, LEVELS = ("slow", "fast", "packets"), (20, 30, 40)
_FASTEST = {"slow": 3.0, "fast": 8.0, "packets": 2.0}  # cycles per domain, in a piece
_PAPER, _PRIOR = ["delta", "alpha", "kappa"], ["spread", "cycles", "decay", "ridge"]


def family(name: str, count: int, snr_db: float, seed: int) -> tuple[Any, Any, Any]:
    """The samples, the true values and the edges. A packet lies within the middle piece, at up to 0.45 m."""
    steps = Steps.drawn(count, seed, _FASTEST[name])
    samples, truth = steps.samples(K), steps(X)
    if name == "packets":
        bounds = [0.3, 0.2 * M, 0.02, 0], [0.8, 0.45 * M, 0.04, 1]
        size, rate, width, turn = np.random.default_rng([seed, 1]).uniform(*bounds, (count, 4)).T[..., None]
        centre, width = steps.edges.mean(axis=1, keepdims=True), np.minimum(width, np.diff(steps.edges) / 9)
        truth += (
            size
            * np.exp(-((X - centre) ** 2) / 2 / width**2)
            * np.cos(2 * np.pi * (rate * (X - centre) + turn))
        )
        for sign in (1, -1):
            bell = (np.pi / 2) ** 0.5 * size * width * np.exp(-2 * (np.pi * width * (K - sign * rate)) ** 2)
            samples += bell * np.exp(2j * np.pi * (sign * turn - K * centre))
    return examples.add_noise(samples, snr_db, seed=seed).astype("c8"), truth, steps.edges


def errors() -> None:
    """The rms error with the true edges, after 40 steps on 64 other signals."""
    rows, ratios = [], []
    for name in FAMILIES:
        for snr_db in LEVELS:
            (y, truth, edges), unseen = family(name, 64, snr_db, 100), family(name, 256, snr_db, 101)
            options: dict[str, Any] = {
                "edges": edges,
                "real": True,
                "steps": 40,
                "starts": 1,
                "progress": False,
            }
            tuned = (
                jaxrecon.tune(Hybrid(), K, y, X, truth, free=free, **options)
                for free in (_PAPER, _PRIOR, None)
            )
            methods = Hybrid(), *(each.method for each in tuned), Auto(), Hybrid(noise=0)
            found = (
                reconstruct(K, unseen[0], X, edges=unseen[2], method=m, real=True, throw=False)
                for m in methods
            )
            rms = [np.sqrt(np.mean((result.values - unseen[1]) ** 2)) for result in found]
            rows.append([name, snr_db, *(f"{error:.4f}" for error in rms)])
            ratios.append(np.divide(rms, rms[4]))
    rows.append(["over Auto, in the mean", "", *(f"{ratio:.2f}" for ratio in np.mean(ratios, axis=0))])
    table("The rms error", ["", "dB", "untuned", "δ, α and κ", "the prior", "all", "Auto", "noise=0"], rows)


def bars() -> None:
    """The percentage within 1.96 error bars: of all values, of those within a cell of an edge, of edges."""
    rows = []
    for name in FAMILIES:
        for snr_db in LEVELS:
            (y, truth, edges), row = family(name, 128, snr_db, 102), [name, snr_db]
            near = abs(X[:, None] - edges[:, None]).min(axis=-1) < 1 / M
            for method, given in [(Hybrid(), edges), (Auto(), None)]:
                result: Any = jax.device_get(
                    reconstruct(K, y, X, edges=given, method=method, real=True, error_bars=True, throw=False)
                )
                covered = abs(result.values - truth) < 1.96 * result.error_bars
                row += [f"{100 * covered.mean():.0f}", f"{100 * covered[near].mean():.0f}"]
                if given is None:
                    apart = abs(result.edges[:, None] - edges[..., None])
                    within = (apart < 1.96 * result.edge_error_bars[:, None]).any(axis=-1)
                    row += [f"{100 * share.mean():.0f}" for share in (within, apart.min(axis=-1) < 1 / M)]
            rows.append(row)
    header = [
        "",
        "dB",
        "Hybrid, edges given",
        "near an edge",
        "Auto, edges found",
        "near an edge",
        "edges",
        "edges found",
    ]
    table("Within 1.96 bars, %", header, rows)


SECTIONS = {f.__name__: f for f in (errors, bars)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= SECTIONS.keys():
        sys.exit(f"The sections are: {', '.join(SECTIONS)}.")
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
