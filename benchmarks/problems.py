"""Signals and scores that the benchmarks and the tests share."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact
from numpy.typing import ArrayLike

from jaxrecon import Piecewise, examples

X = (np.arange(500) + 0.5) / 500


def away(x: Float[np.ndarray, " p"], edges: ArrayLike, margin: float) -> Bool[np.ndarray, " p"]:
    """Which points are more than `margin` from every edge."""
    return abs(np.subtract.outer(x, edges)).min(axis=1, initial=np.inf) > margin


def errors(
    values: ArrayLike, f: Piecewise, x: Float[np.ndarray, " p"] = X, margin: float = -1.0
) -> tuple[float, float]:
    """The max and rms of |Re values - f|, at the points more than `margin` from an edge."""
    error = abs(np.real(values) - f(x))[away(x, f.edges, margin)]
    return float(error.max()), float(np.sqrt(np.mean(error**2)))


def random_signals(count: int, m: int, seed: int = 0) -> list[Piecewise]:
    """Signals with 0 to 10 jumps of size 0.1 to 2, at least 4/m from each other and from the ends."""
    rng, signals = np.random.default_rng(seed), []
    for index in range(count):
        jumps = index % 11
        slack = np.sort(rng.uniform(0, 1 - 4 * (jumps + 1) / m, jumps))
        edges = slack + 4 * np.arange(1, jumps + 1) / m
        signals.append(examples.random_signal(edges, seed=int(rng.integers(1 << 30))))
    return signals


class Steps(NamedTuple):
    """Many signals, each with its own two edges. A piece is offset + Re(wave·exp(2πi rate x))."""

    edges: Float[np.ndarray, "signals 2"]
    offsets: Float[np.ndarray, "signals 3"]
    waves: Complex[np.ndarray, "signals 3"]
    rates: Float[np.ndarray, "signals 3"]

    @classmethod
    def drawn(cls, count: int, seed: int = 0, fastest: float = 2.0) -> "Steps":
        """With jumps of about 2, and up to `fastest` cycles over the domain."""
        rng = np.random.default_rng(seed)
        edges = (np.array([0.3, 0.7]) + rng.uniform(-0.15, 0.15, (count, 2))).astype("f4")
        offsets, sizes, turns, rates = rng.random((4, count, 3))
        return cls(
            edges, (0.7 + offsets / 2) * [1, -1, 1], sizes / 2 * np.exp(2j * np.pi * turns), fastest * rates
        )

    def __call__(self, x: Float[np.ndarray, " p"]) -> Float[np.ndarray, "signals p"]:
        """The values, in float32."""
        piece = (self.edges[:, None] <= x[:, None]).sum(axis=-1)
        offset, wave, rate = (np.take_along_axis(own, piece, 1) for own in self[1:])
        return (offset + np.real(wave * np.exp(2j * np.pi * rate * x))).astype("f4")

    def samples(self, k: Float[np.ndarray, "*#signals n"]) -> Complex[np.ndarray, "signals n"]:
        """In closed form, and in float32."""
        breaks = np.pad(self.edges.astype(float), [(0, 0), (1, 1)], constant_values=[(0, 0), (0, 1)])
        total = np.zeros((len(breaks), k.shape[-1]), complex)
        for start, end, offset, wave, rate in zip(
            *(own.T[..., None] for own in (breaks[:, :-1], breaks[:, 1:], *self[1:])), strict=True
        ):
            for size, shifted in [(offset, k), (wave / 2, k - rate), (wave.conj() / 2, k + rate)]:
                box = (end - start) * np.sinc(shifted * (end - start))
                total += size * box * np.exp(-1j * np.pi * shifted * (start + end))
        return total.astype("c8")


def model_breakers(m: int, seed: int = 0) -> dict[str, Piecewise]:
    """Signals that are not a few well separated jumps between smooth pieces."""
    rng = np.random.default_rng(seed)
    at, rate, gap, cells = rng.uniform([0.3, 0.3, 0.2, 0.3], [0.7, 0.9, 0.9, 2.0])
    knots = np.linspace(0, 1, 4 * m + 1)
    walk = np.cumsum(rng.normal(size=len(knots))) / np.sqrt(len(knots))

    def stretch(i: int) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: walk[i] + (walk[i + 1] - walk[i]) * (x - knots[i]) / knots[1]

    return {
        "cusp": Piecewise([lambda x: np.sqrt(abs(x - at))] * 2, [at]),
        "chirp": Piecewise([lambda x: np.sin(np.pi * rate * m * x**2)]),
        "two jumps in a cell": Piecewise([np.sin, 2.0, np.cos], [at, at + gap / m]),
        "steep ramp": Piecewise([lambda x: np.tanh((x - at) * m / cells)]),
        "narrow bump": Piecewise([lambda x: np.exp(-(((x - at) * m / cells) ** 2))]),
        "random walk": Piecewise([stretch(i) for i in range(4 * m)], knots[1:-1].tolist()),
    }


def held_out_score(
    reconstruct: Callable[[np.ndarray, np.ndarray, np.ndarray], ArrayLike],
    frequencies: Float[np.ndarray, " n"],
    rows: Complex[np.ndarray, "rows n"],
) -> float:
    """Reconstruct on [-½, ½] from |λ| < 48, and predict the other samples: ‖error‖/‖samples‖."""
    known, x = abs(frequencies) < 48, (np.arange(8192) + 0.5) / 8192 - 0.5
    values: Inexact[np.ndarray, "rows p"] = np.asarray(reconstruct(frequencies[known], rows[:, known], x))
    predicted = values @ np.exp(-2j * np.pi * np.outer(x, frequencies[~known])) / len(x)
    return float(np.linalg.norm(predicted - rows[:, ~known]) / np.linalg.norm(rows[:, ~known]))


def tube_columns(path: Path) -> tuple[Float[np.ndarray, " n"], Complex[np.ndarray, "columns n"]]:
    """The frequencies and samples of every other column through the object, from a scan's k-space."""
    scan = np.load(path)
    places = np.arange(-80, 81, 2) / len(scan["kx"])
    return scan["ky"], np.exp(2j * np.pi * np.outer(places, scan["kx"])) @ scan["samples"].T
