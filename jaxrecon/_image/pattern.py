"""The checked frequencies and weights of an image, on the unit square or cube."""

import itertools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._base.axes import flat_index
from .._base.numerics import safe_divide, turn
from .._base.status import Status, flag
from .grid import Grid
from .operators.density import smooth_areas

RIM = (
    0.7999  # the depth from which samples lie in the outer fifth of the band. A lattice may have a row at 0.8
)
_HALF = 0.501  # frequencies that lie halfway all go the same way, whatever their rounding
_SHORT = 0.9  # of the other side, less the line that an even count lacks. Partial Fourier leaves at most 0.75
_LEAST_SHORT = 1.5  # cycles. A band that ends sooner shows no phase


class Pattern(eqx.Module):
    """Where the spectrum was sampled, and how much each sample counts.

    A *cell* is the side of the pixels that the band just resolves: 1/(2m), for a square band out to ±m.
    """

    frequencies: Float[Array, "n d"]  # in cycles per field of view
    trust: Float[Array, "#channels n"]  # the caller's weights, with mean 1
    areas: Float[Array, " n"]  # the part of the spectrum that each sample stands for
    weights: Float[Array, "#channels n"]  # the product of the two
    unit_weight: Float[Array, ""]  # the caller's weight that became 1
    fov: Float[Array, " d"]
    pixel: Float[Array, " d"]  # the sides of a working pixel, in cells
    status: Int[Array, ""]
    grid: Grid

    def __init__(
        self, frequencies: Float[Array, "n d"], weights: Float[Array, "#channels n"], fov: Array, grid: Grid
    ):
        bad_fov = ~(jnp.isfinite(fov) & (fov > 0)).all()
        bad_weights = ~((jnp.isfinite(weights) & (weights >= 0)).all() & (weights > 0).any())
        fov, weights = jnp.where(bad_fov, 1, fov), jnp.where(bad_weights, 1, weights)
        wanted, frequencies = (weights > 0).any(axis=0), frequencies * fov[None]
        size, finite = jnp.array(grid.size, fov.dtype), jnp.isfinite(frequencies).all(axis=1)
        fits = (abs(frequencies) <= size[None] / 2).all(axis=1)
        self.frequencies = jnp.where((wanted & fits)[:, None], frequencies, 0)
        self.fov, self.grid = fov, grid

        self.unit_weight = weights.sum() / (weights > 0).sum(dtype=fov.dtype)
        self.trust = weights * fits[None] / self.unit_weight
        area = smooth_areas(self.frequencies, (wanted & fits).astype(fov.dtype), grid.size)
        self.areas, self.weights = area, self.trust * area[None]
        # The mean of |k|² over a square band is d/(12 cell²). It is smooth in k, as the highest is not.
        spread = safe_divide(area @ (self.frequencies / fov[None]) ** 2, area.sum()).sum()
        self.pixel = fov / size * jnp.sqrt(12 / len(fov) * (spread + fov.prod() ** (-2 / len(fov))))
        self.status = (
            flag(Status.BAD_DOMAIN, bad_fov)
            | flag(Status.BAD_WEIGHTS, bad_weights)
            | flag(Status.BAD_FREQUENCIES, (wanted & ~finite).any())
            | flag(Status.BEYOND_GRID, (wanted & finite & ~fits).any() | ~grid.suits(self.cells))
        )

    @property
    def cells(self) -> Float[Array, " d"]:
        """Twice the highest frequency along each axis."""
        return 2 * abs(self.frequencies).max(axis=0)

    def off_lattice(self, shift: Float[Array, " d"]) -> Float[Array, ""]:
        """From 0 for frequencies that are whole but for this shift, to 1 for those that are far from it."""
        alike = safe_divide(self.areas @ turn(self.frequencies - shift[None]), self.areas.sum())
        return 1 - jnp.maximum(alike.real.min(), 0)

    @property
    def depth(self) -> Float[Array, " n"]:
        """How far out in the band each sample lies: 0 at frequency 0, and 1 on the band's rim.

        The rim is the octagon around the samples, or its like in space, so a square, a disc and a partial
        band are all followed.
        """
        outwards = jnp.array(directions(len(self.fov)), self.fov.dtype).T
        along = safe_divide(self.frequencies, abs(self.frequencies).max(axis=0, keepdims=True)) @ outwards
        return safe_divide(along, along.max(axis=0, keepdims=True)).max(axis=1)

    @property
    def nearest(self) -> Int[Array, " n"]:
        """The whole frequency that is nearest to each sample, as a flat index into the grid's FFT."""
        return flat_index(jnp.floor(self.frequencies + _HALF).astype(int), self.grid.size)

    @property
    def cycles(self) -> Float[Array, "n d"]:
        """Per working pixel."""
        return self.frequencies / jnp.array(self.grid.size, self.fov.dtype)[None]

    @property
    def response(self) -> Complex[Array, "1 n"]:
        """From the DFT of the working pixels, over their number, to the samples."""
        shift = turn(-self.cycles @ jnp.array(self.grid.offsets, self.fov.dtype))
        return (shift / self.grid.damping(self.cycles))[None]


def directions(dimensions: int) -> Int[np.ndarray, "neighbours d"]:
    """From a point of a lattice to each of those around it."""
    return np.array([step for step in itertools.product((-1, 0, 1), repeat=dimensions) if any(step)])


def short_sides(cycles: Any) -> Any:
    """Along each axis of a partial band, how far its short side reaches; else infinity. NumPy's or JAX's."""
    xp, below, above = cycles.__array_namespace__(), -cycles.min(axis=0), cycles.max(axis=0)
    short, long = xp.minimum(below, above), xp.maximum(below, above)
    return xp.where((short > _LEAST_SHORT) & (short < _SHORT * long - 1), short, xp.inf)
