"""Random scenes of shaded regions that are not ellipses. They share no code with the package.

The samples come from Gauss's rule along the rays from a region's centre, and the trapezoid rule around it.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact

Plane = Complex[np.ndarray, "..."]
"""Places, as x₀ + i x₁."""
_GAP = 0.04  # between two outlines, and to the border
_FINE = 8192  # points along an outline, to find the pixels that it crosses


@dataclasses.dataclass(frozen=True)
class Blob:
    """Within centre + r(θ)·exp(iθ), it adds `shade`."""

    centre: complex
    radius: Callable[[np.ndarray], np.ndarray]
    shade: Callable[[Plane], np.ndarray]

    def outline(self, count: int = 128) -> Complex[np.ndarray, " count"]:
        """At even steps of the angle."""
        angles = 2 * np.pi * np.arange(count) / count
        return self.centre + self.radius(angles) * np.exp(1j * angles)

    def points(self, count: int = 128) -> Float[np.ndarray, "count 2"]:
        """The same, as pairs."""
        return np.column_stack([np.real(self.outline(count)), np.imag(self.outline(count))])

    @property
    def area(self) -> float:
        """½∮r² dθ."""
        return float(np.pi * np.mean(abs(self.outline(512) - self.centre) ** 2))

    def __call__(self, z: Plane) -> np.ndarray:
        return (abs(z - self.centre) < self.radius(np.angle(z - self.centre))) * self.shade(z)

    def samples(self, k: Float[np.ndarray, "n 2"]) -> Complex[np.ndarray, " n"]:
        """To rounding."""
        import finufft

        radians = 2 * np.pi * np.linalg.norm(k, axis=1).max() * abs(self.outline() - self.centre).max()
        nodes, weights = np.polynomial.legendre.leggauss(int(radians / 2) + 24)
        rays = self.outline(3 * int(radians) + 192) - self.centre
        z = (self.centre + np.outer((nodes + 1) / 2, rays)).ravel()
        masses = (
            np.outer(weights * (nodes + 1), abs(rays) ** 2).ravel() * np.pi / (2 * len(rays)) * self.shade(z)
        )
        places, waves = (np.real(z).copy(), np.imag(z).copy()), 2 * np.pi * np.array(k.T, float, order="C")
        return finufft.nufft2d3(*places, masses + 0j, *waves, isign=-1, eps=1e-13, nthreads=1)


@dataclasses.dataclass(frozen=True)
class Scene:
    """The sum of some blobs."""

    blobs: list[Blob]

    def samples(self, k: Float[np.ndarray, "n 2"]) -> Complex[np.ndarray, " n"]:
        """Its Fourier transform."""
        return np.sum([blob.samples(k) for blob in self.blobs], axis=0)

    def pixels(self, size: int, within: int = 4) -> Inexact[np.ndarray, "size size"]:
        """The means by Gauss's rule, which are exact where no edge crosses."""
        nodes, weights = np.polynomial.legendre.leggauss(within)
        x = ((np.arange(size)[:, None] - size // 2 + nodes / 2) / size).ravel()
        values = np.sum([blob(x[:, None] + 1j * x) for blob in self.blobs], axis=0)
        return np.einsum("iajb,a,b->ij", values.reshape(size, within, size, within), weights / 2, weights / 2)

    def uncrossed(self, size: int) -> Bool[np.ndarray, "size size"]:
        """The pixels that no edge crosses."""
        z, clear = np.concatenate([blob.outline(_FINE) for blob in self.blobs]), np.ones((size, size), bool)
        clear[*(np.round(x * size).astype(int) + size // 2 for x in (np.real(z), np.imag(z)))] = False
        return clear

    def error(self, values: np.ndarray) -> float:
        """The rms over those."""
        size = len(values)
        return float(np.sqrt(np.mean(abs(values - self.pixels(size))[self.uncrossed(size)] ** 2)))


def random_scene(seed: int, count: int | None = None) -> Scene:
    """Two to six blobs, which lie apart or within one another. Half of the scenes have a large one."""
    rng = np.random.default_rng(seed)
    count, blobs = count or int(rng.integers(2, 7)), []
    sizes = (0.28, 0.36) if rng.random() < 0.5 else (0.1, 0.2)
    while len(blobs) < count:
        new = _random_blob(rng, rng.uniform(*((0.05, 0.16) if blobs else sizes)))
        z = new.outline(256)
        clear = all(abs(z[:, None] - old.outline(256)).min() > _GAP for old in blobs)
        if clear and max(abs(np.real(z)).max(), abs(np.imag(z)).max()) < 0.5 - _GAP:
            blobs.append(new)
    return Scene(blobs)


def _random_blob(rng: np.random.Generator, size: float) -> Blob:
    """Its radius is the exponential of a few harmonics, and its shade a slope and a wave."""
    centre, orders = complex(*rng.uniform(-0.4, 0.4, 2)), np.arange(2, 6)
    bends = rng.uniform(0.05, 0.25, 4) / orders * np.exp(2j * np.pi * rng.random(4))
    level, phase = rng.uniform(0.4, 1) * rng.choice([-0.6, 1], p=[0.3, 0.7]), rng.random()
    slope, wave = complex(*rng.uniform(-0.7, 0.7, 2)), complex(*rng.uniform(-1.5, 1.5, 2))

    def radius(angles: np.ndarray) -> np.ndarray:
        return size * np.exp(np.real(np.exp(1j * np.multiply.outer(angles, orders)) @ bends))

    def shade(z: Plane) -> np.ndarray:
        rise, turns = (np.real((z - centre) * np.conj(vector)) for vector in (slope, wave))
        return level * (1 + rise + 0.2 * np.sin(2 * np.pi * (turns + phase)))

    return Blob(centre, radius, shade)
