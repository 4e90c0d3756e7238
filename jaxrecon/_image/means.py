"""Means over the caller's pixels that a winding phase does not dim."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._base.axes import along
from .._base.bessel import sinc
from .._base.numerics import phase_of, rescaled, turn
from .operators.base import Images
from .pattern import Pattern
from .priors.differences import blurred

_FASTEST = 0.25  # cycles per working pixel: the rim of the band


def undimmed_means(images: Images, pattern: Pattern) -> Complex[Array, "channels *shape"]:
    """Each working pixel is first turned back by what the phase winds between it and its pixel's centre.

    The winding is a mean over about a pixel. So noise still averages out, and so do the two sides of a change
    of sign, and a real image gets its plain means.
    """
    grid, level = pattern.grid, images
    for axis, factor in enumerate(grid.factors):
        if factor > 1:
            step = jnp.roll(images, -1, axis + 1) * images.conj()
            step = blurred(step + jnp.roll(step, 1, axis + 1), factor * pattern.pixel[axis], pattern.pixel)
            step = phase_of(step)
            winding = jnp.arctan2(step.imag, step.real) / (2 * np.pi)
            off_centre = along(grid.off_centre(axis), axis + 1, images.ndim)
            own_loss = sinc(np.pi * jnp.clip(winding, -_FASTEST, _FASTEST))  # each is a mean itself
            level = rescaled(level * turn(-winding * off_centre.astype(winding.dtype)), 1 / own_loss)
    return grid.blocks(level).mean(axis=-1)
