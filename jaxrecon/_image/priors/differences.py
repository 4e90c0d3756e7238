"""Gradients and local means of images that repeat. Lengths are in cells."""

import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..._base.axes import outer
from ..._base.numerics import rescaled
from ..operators.base import Images, Spectra, filtered

Field = Complex[Array, "d channels *size"]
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


def blurred(images: Images, width: Float[Array, ""] | float, pixel: Pixel) -> Images:
    """By the discrete Gaussian of σ = `width`, which is positive however narrow it is."""
    rates = squared_rates(images.shape[1:], pixel, [width**2 / 2] * len(pixel))
    return filtered(images, jnp.exp(-rates), len(pixel))


def blurred_reals(parts: Sequence[Scalars], width: Float[Array, ""] | float, pixel: Pixel) -> list[Scalars]:
    """The same for real images, two to each FFT."""
    padded = [*parts, jnp.zeros_like(parts[0])]
    pairs = jnp.concatenate([jax.lax.complex(*padded[i : i + 2]) for i in range(0, len(parts), 2)])
    return [part[None] for pair in blurred(pairs, width, pixel) for part in (pair.real, pair.imag)][
        : len(parts)
    ]


def between(values: Inexact[Array, "channels *size"], axis: int) -> Inexact[Array, "channels *size"]:
    """From the pixels to the places between them, along an axis of the image."""
    return rescaled(values + jnp.roll(values, -1, axis + 1), 0.5)


def at_pixels(values: Inexact[Array, "channels *size"], axis: int) -> Inexact[Array, "channels *size"]:
    """The way back, and its adjoint."""
    return rescaled(values + jnp.roll(values, 1, axis + 1), 0.5)
