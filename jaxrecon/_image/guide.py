"""The edges of a guide: a sharper image of the same object, in any contrast, or a map of labels.

How high a jump is in the guide says nothing of its height in the image. So each counts alike, as soon as it
stands out from the noise and the shading around it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.numerics import epsilon, safe_divide
from .grid import Grid
from .pattern import Pattern
from .priors.differences import Scalars, blurred, gradient
from .priors.tensor import structure

_STANDS_OUT = 4.0  # times the usual step around it, from which a step counts half
_BLEND = 0.1  # of each neighbour. More would blur the edge by more than its stairs are off
_AROUND = 2.0  # cells: the σ of that mean


class Guide(NamedTuple):
    """On its own grid."""

    pixels: Float[Array, "*own_size"]
    trust: Float[Array, ""]  # 1, or 0 if it does not match the samples

    def edges(self, pattern: Pattern) -> Float[Array, "d 1 *size"]:
        """Its gradient on the working grid, as if all of its edges were of height 1."""
        pixels = _without_stairs(self.pixels - jax.lax.stop_gradient(self.pixels.min()))
        pixels, one = (
            on_grid(safe_divide(pixels, jax.lax.stop_gradient(pixels.max())), pattern.grid),
            jnp.ones_like(pattern.pixel),
        )
        steps = structure(gradient(pixels, one)).trace
        rounding = epsilon(steps) ** 1.5
        usual = _STANDS_OUT**2 * jnp.exp(blurred(jnp.log(steps + rounding), _AROUND, pattern.pixel))
        highest = _highest_around(steps)
        gain = highest / (highest + usual) / jnp.sqrt(2 * highest + usual)  # a step is shared by two pixels
        return self.trust * gain[None] * gradient(pixels, pattern.pixel)


def _without_stairs(pixels: Float[Array, "*own_size"]) -> Float[Array, "*own_size"]:
    """Labels have no partial volumes, so each is blended with its neighbours. They are whole and level."""
    filled, level = pixels > 0, pixels == jnp.roll(pixels, 1, -1)
    are_labels = (pixels == jnp.round(pixels)).all() & (2 * (filled & level).sum() > filled.sum())
    for axis in range(pixels.ndim):
        pixels += are_labels * _BLEND * (jnp.roll(pixels, 1, axis) + jnp.roll(pixels, -1, axis) - 2 * pixels)
    return pixels


def on_grid(pixels: Float[Array, "*own_size"], grid: Grid) -> Scalars:
    """Means over the working pixels, or over the guide's own if those are wider, so that no stairs show."""
    for axis, (new, old) in enumerate(zip(grid.size, pixels.shape, strict=True)):
        apart = grid.centres(axis)[:, None] - (np.arange(old) - old // 2) / old
        width = max(1 / new, 1 / old)
        shares = np.clip((width + 1 / old) / 2 - abs(apart - np.round(apart)), 0, 1 / old).round(12)
        shares = (shares / shares.sum(axis=1, keepdims=True)).astype(pixels.dtype)
        pixels = jnp.moveaxis(jnp.tensordot(shares, pixels, (1, axis)), 0, axis)
    return pixels[None]


def _highest_around(values: Scalars) -> Scalars:
    """The derivative of `maximum` tests for equality, which fails if XLA works a value out twice."""
    for axis in range(1, values.ndim):
        for beside in [jnp.roll(values, by, axis) for by in (-1, 1)]:
            values = jnp.where(beside > values, beside, values)
    return values
