"""Curves as the caller has them: as points, in the units of `fov`."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float, Int

from ..._base.arrays import as_array
from ..._base.errors import InputError
from ..._base.tracing import concrete, pinned, traced
from ..grid import Grid
from .curves import Points, crossings, is_open, is_outside, through
from .regions import Box

MOST_CURVES = 16
POINTS = 128  # of a curve that was found, which hold all of its harmonics
_LEAST_POINTS = 4


class Outlines(eqx.Module):
    """What `find_outlines` returns, and what `reconstruct_image` takes as `edges`. All are in units of x.

    Attributes:
        curves: for each, (P, 2) points that go round it once, from axis 0 towards axis 1. The curve is the
            Fourier series through them.
        areas: within each curve, also that of any others which it holds.
        centres: of those areas.
        status: `Status` bits; 0 if all is well.
    """

    curves: list[Float[np.ndarray, "points 2"]]
    areas: Float[np.ndarray, " curves"]
    centres: Float[np.ndarray, "curves 2"]
    status: Int[np.ndarray, ""]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sizes:
    """Upper bounds, of which what a region does not need is masked."""

    degrees: tuple[int, ...]  # of the background, and then of each region
    background: tuple[int, ...]  # its nodes
    regions: tuple[int, ...]  # those of any of them

    @classmethod
    def of(cls, curves: Any, grid: Grid) -> "Sizes":
        """Rounded up, so that a small move causes no compilation. A curve that is traced may lie anywhere."""
        known, reach = concrete(curves), grid.cells / 2 + 0.5
        halves = [0.5] * len(curves) if known is None else [Box.around(curve).half.max() for curve in known]
        whole, *boxes = (
            Box(np.zeros(2), np.full(2, 2 ** (np.ceil(2 * np.log2(h)) / 2))) for h in (0.5, *halves)
        )
        degrees, widest = tuple(int(box.degree(reach)) for box in (whole, *boxes)), boxes[np.argmax(halves)]
        return cls(degrees, whole.nodes(reach, degrees[0]), widest.nodes(reach, max(degrees[1:])))


class GivenEdges(NamedTuple):
    """On the unit square."""

    curves: Complex[ArrayLike, "curves harmonics"]
    bad: Bool[ArrayLike, ""]  # they were traced, and are not what `check_curves` asks for
    found: Bool[ArrayLike, ""]  # by `find_outlines`, which has moved them as near to the edges as they go
    sizes: Sizes

    @classmethod
    def of(cls, points: list[Points], found: bool, grid: Grid) -> "GivenEdges":
        """The curves through these points."""
        curves, bad = (jax.jit(pinned(_joined)) if traced(points) else _joined)(points)
        return cls(curves, bad, np.bool_(found), Sizes.of(curves, grid))


def _joined(points: list[Points]) -> tuple[Any, Any]:
    xp: Any = jnp if traced(points) else np
    curves = [through(z) for z in points]
    longest = max(map(len, curves))
    curves = [xp.pad(curve, (longest - len(curve)) // 2) for curve in curves]
    faults = [*map(is_open, points), *map(is_outside, curves), crossings(curves).any()]
    return xp.stack(curves), xp.stack(faults).any()


def as_curves(name: str, curves: Any, fov: Any) -> list[Points]:
    """The points of each on the unit square, as x₀ + i x₁. Their shapes are checked."""
    curves = curves.curves if isinstance(curves, Outlines) else curves
    remedy = f"give a list with an array (P, 2) for each curve, of at least {_LEAST_POINTS} points"
    if not isinstance(curves, list | tuple) and np.ndim(curves) != 3:
        if np.ndim(curves) == 2:
            remedy = (
                "put a single curve into a list"
                if np.shape(curves)[1] == 2
                else f"{remedy}. A mask is a `guide`"
            )
        raise InputError(f"`{name}` has shape {np.shape(curves)}: {remedy}.")
    if len(curves) > MOST_CURVES:
        raise InputError(f"`{name}` has {len(curves)} curves: give at most {MOST_CURVES}.")
    scaled = []
    for number, curve in enumerate(curves):
        points = as_array(f"{name}[{number}]", curve)
        if points.ndim != 2 or points.shape[1] != 2 or len(points) < _LEAST_POINTS:
            raise InputError(f"`{name}[{number}]` has shape {points.shape}: {remedy}.")
        points = (points if traced(points) else np.asarray(points)).astype(fov.dtype) / fov[None]
        scaled.append(points[:, 0] + 1j * points[:, 1])
    return scaled


def check_curves(name: str, curves: list[Any], may_cross: bool = False) -> None:
    """Raise if the points are known, and are not those of closed curves within the field of view."""
    known = {number: z for number, points in enumerate(curves) if (z := concrete(points)) is not None}
    for number, points in known.items():
        if not np.isfinite(points).all() or (points[1:] == points[:-1]).any():
            raise InputError(
                f"`{name}[{number}]` has a point that is not finite, or is given twice in a row."
            )
        if is_open(points):
            raise InputError(
                f"`{name}[{number}]` is not closed: its last point lies far from its first. Give points all "
                "the way round."
            )
        if is_outside(through(points)):
            raise InputError(
                f"`{name}[{number}]` leaves the field of view, which runs from -fov/2 to fov/2. Give the "
                "points in units of x, with column i for axis i, and not as the indices of pixels."
            )
    if may_cross or not known:
        return
    for pair in np.argwhere(crossings([through(z) for z in known.values()])):
        first, second = (f"`{name}[{list(known)[index]}]`" for index in pair)
        if first == second:
            raise InputError(f"{first} crosses itself: give its points in order, once round a smooth curve.")
        raise InputError(f"{first} and {second} cross: curves must lie apart, or one within the other.")
