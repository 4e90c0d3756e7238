"""Accuracy with nothing given but the samples: `python -m benchmarks.automatic [DATA]`.

m = 256. Values count more than 1e-6 from a true edge on clean data, and more than 1/m in noise.
DATA, if given, is a folder with the measured `tubes_rows.npz` and `tubes_kspace.npz`.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxrecon
from jaxrecon import Frame, Piecewise, examples, sampling

from .problems import X, errors, held_out_score, model_breakers, random_signals, tube_columns
from .timing import table

M = 256
K = sampling.jittered(M)
LEVELS = {"clean": np.inf, "40 dB": 40.0, "20 dB": 20.0}


def trial(
    f: Piecewise, snr_db: float, seed: int = 0, k: np.ndarray = K
) -> tuple[np.ndarray, float, float, float]:
    """The edges that are found, the max and the rms error, and the rms error over that of `Frame`."""
    samples = examples.add_noise(f.samples(k), snr_db, seed=seed)
    ours, plain = (jaxrecon.reconstruct(k, samples, X, method=m, throw=False) for m in (None, Frame()))
    margin = -1 if len(f.edges) > M else 1e-6 if snr_db == np.inf else 1 / M
    worst, rms = errors(ours.values, f, margin=margin)
    return np.asarray(ours.edges), worst, rms, rms / errors(plain.values, f, margin=margin)[1]


def named() -> None:
    """The examples."""
    cases = [(name, "jittered", "clean") for name in ("f1", "f2", "hard", "packet")] + [
        ("f2", "log", "clean")
    ]
    cases += [(name, "jittered", level) for level in ("40 dB", "20 dB") for name in ("f2", "hard")]
    rows = []
    for name, pattern, level in cases:
        f = getattr(examples, name)
        edges, worst, rms, _ = trial(f, LEVELS[level], k=getattr(sampling, pattern)(M))
        off = f"{abs(edges - f.edges).max():.1e}" if len(edges) == len(f.edges) else ""
        rows.append(
            [
                f"{name}, {pattern}, {level}",
                f"{len(edges)} of {len(f.edges)}",
                off,
                f"{worst:.1e}",
                f"{rms:.1e}",
            ]
        )
    table("Examples", ["", "edges", "off by", "max error", "rms error"], rows)


def random() -> None:
    """Signals with 0 to 10 jumps."""
    signals, rows = random_signals(200, M), []
    for level, snr_db in LEVELS.items():
        edges, _, rms, ratios = zip(*(trial(f, snr_db, seed) for seed, f in enumerate(signals)), strict=True)
        exact = np.mean([len(found) == len(f.edges) for found, f in zip(edges, signals, strict=True)])
        rows.append([level, f"{exact:.1%}", f"{np.median(rms):.1e}", f"{max(ratios):.2f}"])
    table("200 random signals", ["", "exact count", "median rms error", "worst over Frame"], rows)


def harm() -> None:
    """Signals that break the model."""
    draws = [model_breakers(M, seed) for seed in range(10)]
    rows = [
        [name, *(f"{max(trial(d[name], s, i)[3] for i, d in enumerate(draws)):.2f}" for s in LEVELS.values())]
        for name in draws[0]
    ]
    table("The rms error over that of Frame: the worst of 10 draws", ["", *LEVELS], rows)


def measured(folder: Path) -> None:
    """How well the samples that are held out are predicted."""
    data, rows = jaxrecon.files.read_samples(folder / "tubes_rows.npz"), []
    lines = (data.frequencies, data.samples), tube_columns(folder / "tubes_kspace.npz")
    for method in (Frame(), jaxrecon.Auto()):

        def run(k: np.ndarray, y: np.ndarray, x: np.ndarray, method: jaxrecon.Method = method) -> jax.Array:
            return jaxrecon.reconstruct(k, y, x, method=method, domain=(-0.5, 0.5), throw=False).values

        rows.append([type(method).__name__, *(f"{held_out_score(run, *line):.3f}" for line in lines)])
    table("The held-out band score on measured data", ["", "rows", "columns"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    named()
    random()
    harm()
    for argument in sys.argv[1:]:
        measured(Path(argument))
