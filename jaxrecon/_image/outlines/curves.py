"""Smooth closed curves on the unit square, as Fourier series z(t) = x₀ + i x₁ with t from 0 to 1."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

if TYPE_CHECKING:
    Either = Any
else:
    Either = Array | np.ndarray
Curve = Complex[Either, " harmonics"]
"""The coefficients of exp(2πint), for n from -H to H."""
Points = Complex[Either, " points"]

_MOST_HARMONICS = 255
_TAPS = 8  # points through which a polynomial goes, where they are unevenly spaced
_CORNERS, _SIDES = 512, 256  # of the polygons that stand in for a curve: to measure it, and to compare it
_CLEARLY = 1.5  # times the power of an error, which noise does not reach along half of a curve
_UNSEEN = 1e-3  # of the largest one, below which an error is of no account
_REPEATED = 1e-3  # of a usual step, within which the last point is the first one again
_OPEN = 3.0  # times the longest other step, beyond which the last point does not lead back to the first


def namespace(array: Any) -> Any:
    """NumPy, or JAX's NumPy."""
    return array.__array_namespace__()


def orders(curve: Curve) -> Float[np.ndarray, " harmonics"]:
    """The n of each coefficient."""
    return (np.arange(len(curve)) - len(curve) // 2).astype(np.finfo(curve.dtype).dtype)


def trace(curve: Curve, count: int = _CORNERS) -> Points:
    """z at so many even steps of t. They must outnumber the coefficients."""
    xp = namespace(curve)
    return xp.fft.ifft(xp.roll(xp.pad(curve, (0, count - len(curve))), -(len(curve) // 2)), norm="forward")


def velocity(curve: Curve) -> Curve:
    """dz/dt."""
    return 2j * np.pi * orders(curve) * curve


def harmonics_of(points: Points, highest: int) -> Curve:
    """The series through points at even steps of t, as far as they determine it."""
    xp, known = namespace(points), min((len(points) - 1) // 2, highest)
    return xp.pad(xp.roll(xp.fft.fft(points, norm="forward"), known)[: 2 * known + 1], highest - known)


def area(curve: Curve) -> Float[Either, ""]:
    """Above 0 if the curve runs from axis 0 towards axis 1."""
    return np.pi * (orders(curve) * (curve * curve.conj()).real).sum()


def centroid(curve: Curve) -> Complex[Either, ""]:
    """Of the region within it: ∫ z dA = ∮ |z|² dz / 2i."""
    count = 2 * len(curve)
    z = trace(curve, count)
    return (z * z.conj() * trace(velocity(curve), count)).mean() / (2j * area(curve))


def along(picture: Any, curve: Curve) -> Any:
    """The mean of the pixels that a curve passes."""
    z = trace(curve)
    return picture[
        *(
            (x * n + n // 2).round().astype(int) % n
            for x, n in zip((z.real, z.imag), picture.shape, strict=True)
        )
    ].mean()


def is_astray(curve: Curve, sharp: Any, soft: Any) -> Bool[Either, ""]:
    """Given the local power of the errors in unseen samples, with the curves and without them."""
    return along(sharp > _CLEARLY * soft + _UNSEEN * soft.max(), curve) > 0.5


def through(points: Points) -> Curve:
    """The smooth curve through points that go round once. The last may repeat the first."""
    xp, steps = namespace(points), abs(points[1:] - points[:-1])
    highest, repeated = (
        min(len(points), _MOST_HARMONICS),
        abs(points[-1] - points[0]) < _REPEATED * steps.mean(),
    )
    return xp.where(repeated, _smoother(points[:-1], highest), _smoother(points, highest))


def _smoother(points: Points, highest: int) -> Curve:
    """Even steps of a smooth parameter give the curve to rounding. Others are first evened out."""
    xp, options = namespace(points), [harmonics_of(z, highest) for z in (points, evened(points, 4 * highest))]
    fine = abs(orders(options[0])) > max(min(len(points), highest) // 4, 1)
    as_given, by_length = ((fine * abs(curve) ** 2).sum() for curve in options)
    return xp.where(as_given <= by_length, *options)


def evened(points: Points, count: int, taps: int = _TAPS) -> Points:
    """So many points at even steps of length, by Lagrange's interpolation between the given ones."""
    xp, total, taps = namespace(points), len(points), min(taps, len(points) // 2 * 2)
    steps = xp.roll(points, -1) - points
    lengths = xp.sqrt((steps * steps.conj()).real + (_REPEATED / total) ** 4)
    ends = xp.cumsum(lengths) / lengths.sum()
    wanted = xp.arange(count, dtype=ends.dtype) / count
    near = xp.searchsorted(ends, wanted, side="right")[:, None] + np.arange(taps)[None] + 1 - taps // 2
    nodes = (ends - lengths / lengths.sum())[near % total] + (near // total).astype(ends.dtype)
    return (lagrange(nodes, wanted) * points[near % total]).sum(axis=1)


def lagrange(nodes: Float[Either, "p taps"], places: Any) -> Float[Either, "p taps"]:
    """The weights with which the values at each row's nodes give that at its place."""
    xp, itself = namespace(nodes), np.eye(nodes.shape[1], dtype=bool)[None]
    apart = xp.where(itself, 1, nodes[:, :, None] - nodes[:, None, :])
    return xp.where(itself, 1, (places[:, None] - nodes)[:, None, :] / apart).prod(axis=2)


def is_open(points: Points) -> Bool[Either, ""]:
    """Whether the points stop far short of where they began."""
    return abs(points[-1] - points[0]) > _OPEN * abs(points[1:] - points[:-1]).max()


def is_outside(curve: Curve) -> Bool[Either, ""]:
    """Whether any of it lies beyond the unit square around 0, or is not finite."""
    z = trace(curve)
    return ~((abs(z.real) <= 0.5) & (abs(z.imag) <= 0.5)).all()


def crossings(curves: Sequence[Curve]) -> Bool[Either, "curves curves"]:
    """For each pair, and for each curve with itself, whether they cross."""
    xp, count = namespace(curves[0]), len(curves)
    corners = xp.concatenate([trace(curve)[:: _CORNERS // _SIDES] for curve in curves])
    sides = xp.roll(corners.reshape(count, -1), -1, axis=1).ravel() - corners
    # Whether each side of a curve goes from the left of each other side to its right, or back.
    left = (sides.conj()[:, None] * (corners[None] - corners[:, None])).imag.reshape(-1, count, _SIDES) > 0
    straddles = (left != xp.roll(left, -1, axis=2)).reshape(count, _SIDES, count, _SIDES)
    steps = np.subtract.outer(np.arange(_SIDES), np.arange(_SIDES))[None, :, None, :]
    touching = xp.eye(count, dtype=bool)[:, None, :, None] & ((steps + 1) % _SIDES <= 2)
    return (straddles & straddles.transpose(2, 3, 0, 1) & ~touching).any(axis=(1, 3))
