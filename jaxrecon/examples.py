"""Test signals on [0, 1], test images on [-½, ½]², and noise to add to their samples.

`f1` and `f2` are the paper's examples; `f1` has only a kink. `hard` has a narrow piece, a nearby
pole and a chirp. `packet` is `f2` plus a burst of 40 cycles per unit, which no low degree fits.
`ellipses` and `polygons` are shaded images. `simulate`, `coils` and `pixel_means` make training data from
any pictures.
"""

import numpy as np
from jaxtyping import Complex
from numpy.typing import ArrayLike

from ._image.phantom import Ellipse, Phantom, Polygon
from ._image.simulation import coils, pixel_means, simulate
from ._signal.problem.piecewise import Piecewise

__all__ = [
    "Ellipse",
    "Phantom",
    "Polygon",
    "add_noise",
    "coils",
    "ellipses",
    "f1",
    "f2",
    "hard",
    "packet",
    "pixel_means",
    "polygons",
    "random_image",
    "random_signal",
    "simulate",
]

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

ellipses = Phantom(
    [
        Ellipse((0.0, 0.0), (0.43, 0.35), 0.1, 1.0, (0.6, -0.4)),
        Ellipse((-0.14, 0.1), (0.16, 0.09), 0.6, 0.6, (-1.5, 1.0)),
        Ellipse((0.05, -0.15), (0.19, 0.07), -0.3, -0.5, (1.0, 0.5)),
        Ellipse((0.22, 0.12), (0.07, 0.07), 0.0, 0.3),
        Ellipse((-0.27, -0.1), (0.025, 0.04), 0.0, -0.4),
    ]
)

polygons = Phantom(
    [
        Polygon([(-0.4, -0.33), (0.36, -0.39), (0.41, 0.3), (0.0, 0.43), (-0.37, 0.28)], 1.0, (-0.5, 0.7)),
        Polygon([(-0.27, -0.2), (-0.05, -0.2), (-0.05, 0.0), (-0.27, 0.0)], 0.5, (1.5, 0.0)),
        Polygon([(0.07, -0.25), (0.3, 0.05), (0.02, 0.27), (0.12, 0.03)], -0.55, (0.0, 1.0)),
    ]
)


def random_image(*, seed: int = 0) -> Phantom:
    """A random real image: a large shaded ellipse, with smaller ones and a triangle in it."""
    rng = np.random.default_rng(seed)

    def pair(low: float, high: float) -> tuple[float, float]:
        return rng.uniform(low, high), rng.uniform(low, high)

    def step() -> float:
        return rng.choice([-1, 1]) * rng.uniform(0.2, 0.7)

    body = Ellipse(pair(-0.02, 0.02), pair(0.33, 0.45), rng.uniform(0, np.pi), 1.0, pair(-1, 1))
    inner = [
        Ellipse(pair(-0.2, 0.2), pair(0.03, 0.14), rng.uniform(0, np.pi), step(), pair(-2, 2))
        for _ in range(4)
    ]
    return Phantom([body, *inner, Polygon([pair(-0.25, 0.25) for _ in range(3)], step())])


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
