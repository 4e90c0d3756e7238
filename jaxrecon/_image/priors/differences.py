"""Gradients and local means of images that repeat. Lengths are in cells."""

import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._base.axes import outer
from ..._base.numerics import rescaled
from ..operators.base import Images, Spectra, filtered

Field = Inexact[Array, "d channels *size"]
"""A vector between pixels: entry i lies between a pixel and the next along axis i."""
Pixel = Float[Array, " d"]
"""The sides of a pixel."""
Scalars = Float[Array, "1 *size"]


def gradient(images: Images, pixel: Pixel) -> Field:
    """Per cell. Where an image's sides differ there is an edge like any other."""
    steps = (jnp.roll(images, -1, axis + 1) - images for axis in range(len(pixel)))
    return jnp.stack([rescaled(step, 1 / pixel[axis]) for axis, step in enumerate(steps)])


def outflow(field: Field, pixel: Pixel) -> Images:
    """The adjoint of `gradient`."""
    first, *rest = (
        rescaled(jnp.roll(part, 1, axis + 1) - part, 1 / pixel[axis]) for axis, part in enumerate(field)
    )
    return sum(rest, first)


def squared_rates(size: tuple[int, ...], pixel: Pixel, weights: Sequence[Array | float]) -> Spectra:
    """|gradient|² of each Fourier mode, with a weight for each axis."""
    rates = [(2 * jnp.sin(np.pi * jnp.arange(n, dtype=pixel.dtype) / n)) ** 2 for n in size]
    return outer(operator.add, [weights[i] * rate / pixel[i] ** 2 for i, rate in enumerate(rates)])[None]


def blurred(
    images: Inexact[Array, "..."], width: Float[Array, ""] | float, pixel: Pixel
) -> Inexact[Array, "..."]:
    """By the discrete Gaussian of σ = `width`, which is positive however narrow it is."""
    size = images.shape[-len(pixel) :]
    factors = jnp.exp(-squared_rates(size, pixel, [width**2 / 2] * len(pixel)))
    return filtered(images.reshape(-1, *size), factors, len(pixel)).reshape(images.shape)


def between(values: Inexact[Array, "channels *size"], axis: int) -> Inexact[Array, "channels *size"]:
    """From the pixels to the places between them, along an axis of the image."""
    return rescaled(values + jnp.roll(values, -1, axis + 1), 0.5)


def at_pixels(values: Inexact[Array, "channels *size"], axis: int) -> Inexact[Array, "channels *size"]:
    """The way back, and its adjoint."""
    return rescaled(values + jnp.roll(values, 1, axis + 1), 0.5)
