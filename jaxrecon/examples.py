"""Test functions on [0, 1], and noise to add to their samples.

`f1` and `f2` are the paper's examples; `f1` has only a kink. `hard` has a narrow piece, a nearby
pole and a chirp. `packet` is `f2` plus a burst of 40 cycles per unit, which no low degree fits.
"""

import numpy as np
from jaxtyping import Complex
from numpy.typing import ArrayLike

from ._problem.piecewise import Piecewise

__all__ = ["add_noise", "f1", "f2", "hard", "packet", "random_signal"]

f1 = Piecewise([lambda x: np.sin(4 * np.pi * x), lambda x: np.sin(2 * np.pi * x)], [0.5])

f2 = Piecewise(
    [
        lambda x: np.exp(-5 * x**2),
        lambda x: np.cos(2 * np.pi * x),
        lambda x: np.exp(x) * np.sin(4 * np.pi * x),
    ],
    [0.3, 0.7],
)

hard = Piecewise(
    [
        lambda x: 1 / (1 + 60 * (x - 0.1) ** 2),
        lambda x: x - 1,
        lambda x: np.cos(45 * x**2),
        lambda x: np.sqrt(1.05 - x),
    ],
    [0.23, 0.31, 0.64],
)

packet = Piecewise(
    [
        f2.pieces[0],
        lambda x: np.cos(2 * np.pi * x) + 0.5 * np.exp(-(((x - 0.5) / 0.03) ** 2)) * np.cos(80 * np.pi * x),
        f2.pieces[2],
    ],
    f2.edges,
)


def random_signal(edges: ArrayLike, *, seed: int = 0) -> Piecewise:
    """A random real signal on [0, 1]: a slow sinusoid on each piece, with jumps of 0.1 to 2 between."""
    rng, edges = np.random.default_rng(seed), np.asarray(edges, float)
    pieces, level = [], rng.normal(0, 0.5)
    for start, end in zip([0.0, *edges], [*edges, 1.0], strict=True):
        size, rate, phase = rng.uniform([0, 1, 0], [0.8, 15, 2 * np.pi])
        offset = level - size * np.sin(rate * start + phase)
        pieces.append(lambda x, c=(offset, size, rate, phase): c[0] + c[1] * np.sin(c[2] * x + c[3]))
        level = pieces[-1](end) + rng.choice([-1, 1]) * rng.uniform(0.1, 2)
    return Piecewise(pieces, edges.tolist())


def add_noise(samples: ArrayLike, snr_db: float, *, seed: int = 0) -> Complex[np.ndarray, "..."]:
    """Add complex Gaussian noise whose rms is 10^(-snr_db/20) times that of each signal's samples."""
    samples, rng = np.asarray(samples), np.random.default_rng(seed)
    level = 10 ** (-snr_db / 20) * np.sqrt(np.mean(abs(samples) ** 2, axis=-1, keepdims=True) / 2)
    return samples + level * (rng.normal(size=samples.shape) + 1j * rng.normal(size=samples.shape))
