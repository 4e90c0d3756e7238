"""Polynomials cut to a curve, and their Fourier transforms.

A region's function is Σ c·T_a(u)·T_b(v), with Chebyshev's polynomials on the box around its curve, and a + b
at most its degree. Anything smooth on that box is its own interpolant at Chebyshev's nodes. Green's theorem
integrates each term of that over the region, as ∮ (∫T_a du) T_b dv, where the trapezoid rule converges
exponentially. That gives a weight to each node, and so a rule of quadrature for the region.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ..._base.batching import block_rows, in_blocks
from ..scan import Scan
from .curves import Curve, Either, lagrange, namespace, trace, velocity

Vector = Float[Either, " p"]
Pair = Float[Either, " 2"]

MOST_DEGREE = 20  # follows a wave of two cycles across the box to seven digits
_LEAST_DEGREE, _PER_ROOT_CELL = 4, 2.5  # a band determines a degree that grows as the root of the cells
_ROOM = 1.02  # of the box around the curve, so that its polynomials have a finite derivative on it
_BEYOND_WAVE = 7.0  # nodes, times the cube root of a wave's radians, after which its series is at rounding
_STEPS_PER_NODE, _LEAST_STEPS = 8, 1024  # along the curve
_CUBIC = 4


class Box(NamedTuple):
    """On which u and v run from -1 to 1."""

    centre: Pair
    half: Pair

    @classmethod
    def around(cls, curve: Curve) -> "Box":
        """With a little room."""
        z = trace(curve)
        places = namespace(z).stack([z.real, z.imag])
        low, high = places.min(axis=1), places.max(axis=1)
        return cls((high + low) / 2, _ROOM * (high - low) / 2)

    @classmethod
    def whole(cls, like: Any) -> "Box":
        """The background's. Off the border it serves for the half pixel that lies across that."""
        zeros = namespace(like).zeros(2, np.finfo(like.dtype).dtype)
        return cls(zeros, zeros + 0.5)

    def inside(self, z: Complex[Either, " p"]) -> tuple[Vector, Vector]:
        """u and v."""
        return (z.real - self.centre[0]) / self.half[0], (z.imag - self.centre[1]) / self.half[1]

    def degree(self, reach: Any) -> Any:
        """The highest that is worth fitting, for frequencies up to `reach` along each axis."""
        xp = namespace(self.half)
        cells = (4 * self.half * reach).max()
        return xp.minimum(xp.floor(_LEAST_DEGREE + _PER_ROOT_CELL * xp.sqrt(cells)), MOST_DEGREE)

    def nodes(self, reach: Any, degree: int) -> tuple[int, ...]:
        """How many are needed along each axis. The box must be known."""
        radians = 2 * np.pi * np.asarray(self.half) * reach
        return tuple(math.ceil(r + _BEYOND_WAVE * r ** (1 / 3)) + degree + 1 for r in radians)


class Region(NamedTuple):
    """∫ F over it is Σ weights·F, at Chebyshev's nodes on its box."""

    box: Box
    weights: Float[Either, "n0 n1"]

    @classmethod
    def within(cls, curve: Curve, nodes: tuple[int, ...]) -> "Region":
        """Its weights have the sign of the curve's area."""
        box, count = Box.around(curve), max(_STEPS_PER_NODE * max(nodes), _LEAST_STEPS)
        (u, v), rise = box.inside(trace(curve, count)), trace(velocity(curve), count).imag / count
        moments = box.half[0] * integrals(u, nodes[0] - 1).T @ (rise[:, None] * chebyshev(v, nodes[1] - 1))
        down, across = (_to_series(n).astype(u.dtype) for n in nodes)
        return cls(box, down.T @ moments @ across)

    @classmethod
    def background(cls, nodes: tuple[int, ...], like: Any) -> "Region":
        """The unit square."""
        ends = np.array([-1.0, 1.0])
        down, across = (np.diff(integrals(ends, n - 1), axis=0)[0] @ _to_series(n) / 2 for n in nodes)
        box = Box.whole(like)
        return cls(box, namespace(like).asarray(np.outer(down, across), box.half.dtype))

    def transforms(
        self, frequencies: Float[Either, "n 2"], degree: int, maps: Any = None
    ) -> Complex[Either, "rows terms"]:
        """Of each of the `terms`. With the coils' maps, the rows are those of one channel after another."""
        xp, (centre, half) = namespace(self.weights), self.box
        units = [_nodes(n).astype(half.dtype) for n in self.weights.shape]
        places = [centre[axis] + half[axis] * unit for axis, unit in enumerate(units)]
        down, across = (chebyshev(unit, degree) for unit in units)
        weights = self.weights[None]
        if maps is not None:
            rows, columns = (interpolation(x, n) for x, n in zip(places, maps.shape[1:], strict=True))
            weights = weights * (rows[None] @ maps @ columns.T[None])
        table = (weights.swapaxes(0, 1)[:, :, None, :] * down[:, None, :, None]).reshape(len(down), -1)

        def of_block(k: Any) -> Any:
            first, second = (xp.exp(-2j * np.pi * xp.outer(k[:, axis], x)) for axis, x in enumerate(places))
            half_done = (first @ table).reshape(len(k), -1, len(across)) * second[:, None, :]
            pairs = (half_done.reshape(-1, len(across)) @ across).reshape(
                len(k), len(weights), degree + 1, -1
            )
            return pairs[:, :, *terms(degree)]

        size = max(block_rows(table.shape[1]), len(down))
        if xp is np:
            done = np.concatenate(
                [of_block(frequencies[at : at + size]) for at in range(0, len(frequencies), size)]
            )
        else:
            done = in_blocks(of_block, frequencies, size)
        return done.swapaxes(0, 1).reshape(-1, done.shape[-1])


def maps_of(scan: Scan) -> Complex[Either, "channels n0 n1"] | None:
    """The scanner's, at the centres of plain pixels. A region's nodes lie between those."""
    maps, offsets = scan.scanner.maps, scan.pattern.grid.offsets
    if maps is None or not any(offsets):
        return maps
    places = [(np.arange(n) - n // 2 - offset) / n for n, offset in zip(maps.shape[1:], offsets, strict=True)]
    rows, columns = (interpolation(x, len(x)).astype(maps.real.dtype) for x in places)
    return rows[None] @ maps @ columns.T[None]


def terms(degree: int) -> Int[np.ndarray, "2 terms"]:
    """The a and b of each, in order of a + b."""
    return np.array([(a, total - a) for total in range(degree + 1) for a in range(total + 1)]).T


def chebyshev(u: Vector, degree: int) -> Float[Either, "p degree+1"]:
    """T₀, T₁, … at places within ±1."""
    xp = namespace(u)
    return xp.cos(xp.outer(xp.arccos(u), np.arange(degree + 1, dtype=u.dtype)))


def integrals(u: Vector, degree: int) -> Float[Either, "p degree+1"]:
    """An antiderivative of each of those."""
    return chebyshev(u, degree + 1) @ np.polynomial.chebyshev.chebint(np.eye(degree + 1, dtype=u.dtype))


def interpolation(places: Vector, pixels: int) -> Float[Either, "p pixels"]:
    """From values at the centres of so many pixels, to those at these places."""
    xp, taps = namespace(places), min(_CUBIC, pixels)
    at = places * pixels + pixels // 2
    near = (
        xp.clip(xp.floor(at) - (taps - 1) // 2, 0, pixels - taps)[:, None]
        + np.arange(taps, dtype=at.dtype)[None]
    )
    return (lagrange(near, at)[:, :, None] * (near[:, :, None] == np.arange(pixels)[None, None])).sum(axis=1)


def _nodes(count: int) -> Float[np.ndarray, " count"]:
    return np.polynomial.chebyshev.chebpts1(count)


def _to_series(count: int) -> Float[np.ndarray, "count count"]:
    """From the values at the nodes to the coefficients of their interpolant."""
    return chebyshev(_nodes(count), count - 1).T * np.where(np.arange(count), 2, 1)[:, None] / count
