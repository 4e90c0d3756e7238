"""Accuracy beside other libraries: `python -m benchmarks.peers`.

Jittered, m = 256, 513 pixels. Each rival gets, for each signal, whichever of its settings gives
the lowest rms error against the truth. jaxrecon gets the samples and nothing else.
"""

import functools

import jax
import numpy as np

import jaxrecon
from jaxrecon import Piecewise, examples, sampling

from . import rivals
from .problems import errors, model_breakers
from .timing import table

M, PIXELS = 256, 513
K, X = sampling.jittered(M), rivals.grid(PIXELS)
RIVALS = {
    "FINUFFT gridding": (rivals.gridding, ["spacing", "none"]),
    "SigPy least squares": (rivals.least_squares, [0, 1e-3, 1e-2, 0.1]),
    "SigPy total variation": (
        functools.partial(rivals.total_variation, steps=1000),
        np.geomspace(1e-3, 3, 8),
    ),
    "DIPY unringing": (rivals.unringing, [1, 2, 3, 5]),
}


def row(f: Piecewise, snr_db: float) -> list[str]:
    """The rms error of each, more than one pixel from an edge. The lowest is bold."""
    samples, margin = examples.add_noise(f.samples(K), snr_db), 1 / PIXELS if len(f.edges) < M else -1
    results = [[jaxrecon.reconstruct(K, samples, X, throw=False).values]]
    results += [[run(K, samples, PIXELS, s) for s in settings] for run, settings in RIVALS.values()]
    best = [min(errors(values, f, X, margin)[1] for values in tries) for tries in results]
    return [f"**{e:.1e}**" if e == min(best) else f"{e:.1e}" for e in best]


def main() -> None:
    """Print the table."""
    jax.config.update("jax_enable_x64", True)
    signals = {name: getattr(examples, name) for name in ("f2", "hard", "packet")}
    steps = np.linspace(0, 1, 42)[1:-1] + np.random.default_rng(0).uniform(-0.008, 0.008, 40)
    signals |= {"40 flat steps": Piecewise(np.random.default_rng(1).normal(size=41).tolist(), steps.tolist())}
    rows = [
        [name, level, *row(f, snr_db)]
        for name, f in (signals | model_breakers(M)).items()
        for level, snr_db in [("clean", np.inf), ("20 dB", 20)]
    ]
    table("The rms error beside other libraries", ["", "", "jaxrecon", *RIVALS], rows)


if __name__ == "__main__":
    main()
