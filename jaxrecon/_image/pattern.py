"""The checked frequencies and weights of an image, on the unit square."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._base.bessel import sinc
from .._base.numerics import safe_divide, turn
from .._base.status import Status, flag
from .grid import Grid

_HALF = 0.501  # frequencies that lie halfway all go the same way, whatever their rounding


class Pattern(eqx.Module):
    """Where the spectrum was sampled, and how much each sample counts.

    A *cell* is the side of the pixels that the band just resolves: 1/(2m), for a square band out to ±m.
    """

    frequencies: Float[Array, "n 2"]  # in cycles per field of view
    trust: Float[Array, "#channels n"]  # the caller's weights, with mean 1
    areas: Float[Array, " n"]  # the part of the spectrum that each sample stands for
    weights: Float[Array, "#channels n"]  # the product of the two
    unit_weight: Float[Array, ""]  # the caller's weight that became 1
    fov: Float[Array, " 2"]
    pixel: Float[Array, " 2"]  # the sides of a working pixel, in cells
    status: Int[Array, ""]
    grid: Grid

    def __init__(
        self, frequencies: Float[Array, "n 2"], weights: Float[Array, "#channels n"], fov: Array, grid: Grid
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
        area = _areas(self.frequencies, (wanted & fits).astype(fov.dtype), grid.size)
        self.areas, self.weights = area, self.trust * area[None]
        # The mean of |k|² over a square band is 1/(6 cell²). It is smooth in k, as the highest is not.
        spread = safe_divide(area @ (self.frequencies / fov[None]) ** 2, area.sum()).sum() + 1 / fov.prod()
        self.pixel = fov / size * jnp.sqrt(6 * spread)
        self.status = (
            flag(Status.BAD_DOMAIN, bad_fov)
            | flag(Status.BAD_WEIGHTS, bad_weights)
            | flag(Status.BAD_FREQUENCIES, (wanted & ~finite).any())
            | flag(Status.BEYOND_GRID, (wanted & finite & ~fits).any())
        )

    @property
    def off_lattice(self) -> Float[Array, ""]:
        """From 0 for whole frequencies, to 1 for those that are far from whole."""
        alike = safe_divide(self.areas @ turn(self.frequencies), self.areas.sum())
        return 1 - jnp.maximum(alike.real.min(), 0)

    @property
    def depth(self) -> Float[Array, " n"]:
        """How far out in the band each sample lies: 0 at frequency 0, and 1 on the band's rim.

        The rim is the octagon around the samples, so a square, a disc and a partial band are all followed.
        """
        angles = np.pi / 4 * np.arange(8)
        outwards = jnp.asarray(np.round([np.cos(angles), np.sin(angles)]), self.fov.dtype)
        along = safe_divide(self.frequencies, abs(self.frequencies).max(axis=0, keepdims=True)) @ outwards
        return safe_divide(along, along.max(axis=0, keepdims=True)).max(axis=1)

    @property
    def nearest(self) -> Int[Array, " n"]:
        """The whole frequency that is nearest to each sample, as a flat index into the grid's FFT."""
        whole, (down, across) = jnp.floor(self.frequencies + _HALF).astype(int), self.grid.size
        return whole[:, 0] % down * across + whole[:, 1] % across

    @property
    def cycles(self) -> Float[Array, "n 2"]:
        """Per working pixel."""
        return self.frequencies / jnp.array(self.grid.size, self.fov.dtype)[None]

    @property
    def response(self) -> Complex[Array, "1 n"]:
        """From the DFT of the working pixels to the samples.

        Working pixels that are added up must be means, which damps each wave by a sinc. Pixels that are
        fine enough already take their midpoint for their mean, as those of FINUFFT, SigPy and BART do.
        """
        averaged = jnp.array([factor > 1 for factor in self.grid.factors], self.fov.dtype)
        shift = turn(-self.cycles @ jnp.array(self.grid.offsets, self.fov.dtype))
        return (shift / sinc(np.pi * self.cycles * averaged[None]).prod(axis=1))[None]


def _areas(frequencies: Float[Array, "n 2"], kept: Float[Array, " n"], size: tuple[int, int]) -> Array:
    """One over the density of the samples, but at most about 1: none tells of more than its own cycle."""
    nearest = jnp.round(frequencies)
    off = frequencies - nearest
    spline = jnp.stack([(0.5 - off) ** 2 / 2, 0.75 - off**2, (0.5 + off) ** 2 / 2], axis=-1)
    index = nearest.astype(jnp.int32)[..., None] + jnp.arange(-1, 2, dtype=jnp.int32)[None, None]
    around = index[:, 0, :, None] % size[0], index[:, 1, None, :] % size[1]
    shares = spline[:, 0, :, None] * spline[:, 1, None, :]
    counts = jnp.zeros(size, kept.dtype).at[around].add(shares * kept[:, None, None])
    density = (counts[around] * shares).sum(axis=(1, 2))
    return kept * (2 / (1 + density**4)) ** 0.25
