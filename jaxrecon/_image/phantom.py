"""Images whose samples are known in closed form: sums of shaded ellipses and polygons."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact
from numpy.typing import ArrayLike

from .._base.errors import InputError

Pair = tuple[float, float]
_NODES = 12  # of Gauss's rule, which is exact to rounding for a wave of a radian or two
_WITHIN = 8  # points along each side of a pixel, for its mean


def _pairs(name: str, values: ArrayLike) -> Float[np.ndarray, "... 2"]:
    array = np.asarray(values, float)
    if array.shape[-1:] != (2,) or not np.isfinite(array).all():
        raise InputError(f"`{name}` has shape {array.shape}: give finite pairs, as (N, 2).")
    return array


@dataclasses.dataclass(frozen=True)
class Ellipse:
    """It is `value` + `slope`·(x - `centre`) inside. `angle` is from axis 0 towards axis 1, in radians."""

    centre: Pair
    radii: Pair
    angle: float = 0.0
    value: complex = 1.0
    slope: Pair = (0.0, 0.0)

    def __post_init__(self) -> None:
        if (_pairs("radii", self.radii) <= 0).any():
            raise InputError(f"`radii` is {self.radii}: both must be above 0.")

    @property
    def _from_disc(self) -> Float[np.ndarray, "2 2"]:
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        return np.array([[cos, -sin], [sin, cos]]) * self.radii

    def covers(self, x: Float[np.ndarray, "... 2"]) -> Bool[np.ndarray, "..."]:
        """Which points lie inside."""
        return (((x - self.centre) @ np.linalg.inv(self._from_disc).T) ** 2).sum(axis=-1) < 1

    def shade(self, x: Float[np.ndarray, "... 2"]) -> Inexact[np.ndarray, "..."]:
        """The values that points would have inside."""
        return self.value + (x - self.centre) @ self.slope

    def samples(self, frequencies: Float[np.ndarray, "... 2"]) -> Complex[np.ndarray, "..."]:
        """The unit disc has the transform 2π J₁(r)/r, and its derivative gives that of a slope."""
        from scipy.special import jv

        w = 2 * np.pi * frequencies @ self._from_disc
        r = np.maximum(np.linalg.norm(w, axis=-1), 1e-30)
        disc = self.value * jv(1, r) / r - 1j * (w @ (self.slope @ self._from_disc)) * jv(2, r) / r**2
        return 2 * np.pi * np.prod(self.radii) * disc * np.exp(-2j * np.pi * frequencies @ self.centre)


@dataclasses.dataclass(frozen=True)
class Polygon:
    """It is `value` + `slope`·(x - the mean of the `corners`) inside. Its sides must not cross."""

    corners: Sequence[Pair]
    value: complex = 1.0
    slope: Pair = (0.0, 0.0)

    def __post_init__(self) -> None:
        if _pairs("corners", self.corners).ndim != 2 or len(self.corners) < 3:
            raise InputError("`corners` must be three or more pairs.")

    @property
    def _sides(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The two ends of each, anticlockwise."""
        corners = np.array(self.corners, float)
        if _cross(corners, np.roll(corners, -1, axis=0)).sum() < 0:
            corners = corners[::-1]
        return list(zip(corners, np.roll(corners, -1, axis=0), strict=True))

    def covers(self, x: Float[np.ndarray, "... 2"]) -> Bool[np.ndarray, "..."]:
        """Which points lie inside: those that the sides wind around."""
        turns = sum(
            np.arctan2(_cross(a - x, b - x), ((a - x) * (b - x)).sum(axis=-1)) for a, b in self._sides
        )
        return np.greater(turns, np.pi)

    def shade(self, x: Float[np.ndarray, "... 2"]) -> Inexact[np.ndarray, "..."]:
        """The values that points would have inside."""
        return self.value + (x - np.mean(self.corners, axis=0)) @ self.slope

    def samples(self, frequencies: Float[np.ndarray, "... 2"]) -> Complex[np.ndarray, "..."]:
        """By the divergence theorem, except near frequency 0, where its terms cancel."""
        w = 2 * np.pi * frequencies
        slow = np.linalg.norm(w, axis=-1) * np.ptp(self.corners, axis=0).max() < 1
        samples = np.zeros(slow.shape, complex)
        samples[slow], samples[~slow] = self._by_quadrature(w[slow]), self._from_sides(w[~slow])
        return samples

    def _from_sides(self, w: Float[np.ndarray, "n 2"]) -> Complex[np.ndarray, " n"]:
        from scipy.special import spherical_jn

        flat, shaded = np.zeros((2, len(w)), complex)
        for a, b in self._sides:
            half = w @ (b - a) / 2
            flux = 1j * _cross(w, b - a) / (w**2).sum(axis=1) * np.exp(-0.5j * w @ (a + b))
            even, odd = spherical_jn(0, abs(half)), np.sign(half) * spherical_jn(1, abs(half))
            flat += flux * even
            shaded += flux * (self.shade((a + b) / 2) * even - 0.5j * ((b - a) @ self.slope) * odd)
        return shaded - 1j * (w @ self.slope) / (w**2).sum(axis=1) * flat

    def _by_quadrature(self, w: Float[np.ndarray, "n 2"]) -> Complex[np.ndarray, " n"]:
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        t, middle, total = (nodes + 1) / 2, np.mean(self.corners, axis=0), np.zeros(len(w), complex)
        for a, b in self._sides:  # the triangle from the middle to each side
            x = (middle + t[:, None, None] * (a - middle + t[:, None] * (b - a))).reshape(-1, 2)
            area = np.outer(weights * t, weights).ravel() * _cross(a - middle, b - middle) / 4
            total += np.exp(-1j * w @ x.T) @ (area * self.shade(x))
        return total


def _cross(a: Float[np.ndarray, "... 2"], b: Float[np.ndarray, "... 2"]) -> Float[np.ndarray, "..."]:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


@dataclasses.dataclass(frozen=True)
class Phantom:
    """The sum of some ellipses and polygons. Call it on points of shape (..., 2) for its values.

    >>> disc = Phantom([Ellipse((0, 0), (0.5, 0.5))])
    >>> round(float(disc.samples([[0, 0]])[0].real), 6)
    0.785398
    """

    shapes: Sequence[Ellipse | Polygon]

    def __call__(self, x: ArrayLike) -> Inexact[np.ndarray, "..."]:
        x = _pairs("x", x)
        return sum((shape.covers(x) * shape.shade(x) for shape in self.shapes), np.zeros(x.shape[:-1]))

    def samples(self, frequencies: ArrayLike) -> Complex[np.ndarray, "..."]:
        """Its Fourier transform at frequencies of shape (..., 2), exact to rounding."""
        k = _pairs("frequencies", frequencies)
        return sum((shape.samples(k) for shape in self.shapes), np.zeros(k.shape[:-1], complex))

    def pixels(self, shape: int | Sequence[int], fov: ArrayLike = 1.0) -> Inexact[np.ndarray, "n0 n1"]:
        """Its mean over each pixel of `reconstruct_image`, from 64 points in each."""
        counts, within = np.broadcast_to(shape, 2), (np.arange(_WITHIN) + 0.5) / _WITHIN - 0.5
        centres = np.stack(np.meshgrid(*(np.arange(n) - n // 2 for n in counts), indexing="ij"), axis=-1)
        points = ((centres + np.array([a, b])) / counts * np.asarray(fov) for a in within for b in within)
        return sum(map(self, points), np.zeros(centres.shape[:-1])) / _WITHIN**2
