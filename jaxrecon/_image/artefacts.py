"""Signs that the samples are not those of a piecewise smooth object. They are kept, so the user is told."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.numerics import power, safe_divide
from .._base.status import Status, flag
from .operators.base import Images
from .priors.differences import blurred, gradient
from .priors.tensor import structure
from .scan import Scan

_AROUND = 3  # cycles to each side, within which samples are neighbours
_SURPRISE = 30.0  # minus the log of the chance that a sample stands so far above its neighbours
_OFFSET = 1.5  # cycles, within which an offset of any size has its peak
_ECHO = 0.1  # of the other samples' power. A peak whose neighbours hold more is the spectrum's own centre
_VISIBLE = 1e-6  # the share of all power from which a spike's stripes can be seen
_POINT = 0.5  # the share of an image's variation that lies within a cell of a point source
_PADDING = 1.5  # cycles of zeros at the band's rim, which is more than a line that a scanner left out


def artefacts(scan: Scan, images: Images) -> Int[Array, ""]:
    """The status bits for spikes, zero filling and point sources."""
    scan, images = jax.lax.stop_gradient((scan, images))
    return (
        flag(Status.SPIKE, _has_spikes(scan, images))
        | flag(Status.INTERPOLATED, _zero_filled(scan))
        | flag(Status.POINT_MASS, _has_point_source(images, scan.pattern.pixel))
    )


def _has_spikes(scan: Scan, images: Images) -> Bool[Array, ""]:
    """A spike's wave crosses the whole image, which is calmer without it. A periodic object's is not."""

    def unrest(images: Images) -> Float[Array, ""]:
        """A geometric mean, which the level parts decide and not the edges."""
        return jnp.log(structure(gradient(images, scan.pattern.pixel)).trace + _VISIBLE).mean()

    peaks = _lone_peaks(scan)
    waves = scan.scanner.gridded(scan.samples * peaks)
    return peaks.any() & (unrest(images - waves) < unrest(images))


def _lone_peaks(scan: Scan) -> Bool[Array, "channels n"]:
    """The samples that stand far above their neighbours.

    Within a few cycles, an object's samples and noise are both about Gaussian and of one size. A sample then
    has r times the mean power of n others with the chance (1 + r/n)^-n.
    """
    pattern = scan.pattern
    size, where = pattern.grid.size, pattern.nearest

    def of_neighbours(values: Float[Array, "#channels n"]) -> Float[Array, "#channels n"]:
        table = jnp.zeros((len(values), math.prod(size)), values.dtype).at[:, where].add(values)
        table = table.reshape(-1, *size)
        for axis in range(1, table.ndim):
            table = functools.reduce(
                jnp.add, (jnp.roll(table, by, axis) for by in range(-_AROUND, _AROUND + 1))
            )
        return jnp.maximum(table.reshape(len(values), -1)[:, where] - values, 0)

    powers = pattern.trust * power(scan.samples)
    nearby, count = of_neighbours(powers), of_neighbours((pattern.trust > 0).astype(powers.dtype))
    stands_out = powers > nearby * jnp.expm1(_SURPRISE / jnp.maximum(count, 1))
    shares = powers * pattern.areas[None]
    total = shares.sum(axis=1, keepdims=True)
    at_centre = (abs(pattern.frequencies) < _OFFSET).all(axis=1)[None] | (
        of_neighbours(shares) > _ECHO * (total - shares)
    )
    return stands_out & ~at_centre & (count > 1) & (shares > _VISIBLE * total.sum())


def _zero_filled(scan: Scan) -> Bool[Array, ""]:
    """Whether a side of the band holds nothing but zeros, which count as measured."""
    pattern = scan.pattern
    outwards = jnp.concatenate([pattern.frequencies, -pattern.frequencies], axis=1)
    filled = jnp.maximum(outwards * (scan.samples != 0).any(axis=0)[:, None], 0).max(axis=0)
    return ((outwards.max(axis=0) - filled > _PADDING) & (filled > _PADDING)).any()


def _has_point_source(images: Images, pixel: Float[Array, " d"]) -> Bool[Array, ""]:
    """No grid can place a point exactly, and what is left of its ringing then swamps the rest."""
    variation = power(images - images.mean(axis=range(1, images.ndim), keepdims=True)).sum(
        axis=0, keepdims=True
    )
    within_a_cell = blurred(variation, 1.0, pixel).max() * (2 * np.pi) ** (len(pixel) / 2) / pixel.prod()
    return safe_divide(within_a_cell, variation.sum()) > _POINT
