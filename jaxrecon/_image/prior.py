"""What is expected of an image: that it keeps to its local slope s, except across its own edges.

The penalty at a pixel is (∇f - s)ᴴ W (∇f - s), as a mean over its four pairs of one-sided differences.
W is a falling function of the structure tensor T, the local mean of (∇f - s)(∇f - s)ᴴ over all channels.
So it smooths along an edge, and leaves the jump across it free.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._base.numerics import column_sums, power, rescaled
from .encoding import Images, filtered

Field = Complex[Array, "2 channels m0 m1"]
"""A vector between pixels: entry i lies between a pixel and the next along axis i."""
_LEAST_CALM = 1e-3  # where a whole neighbourhood is less calm than this, the slope fades to 0
_ROUND = 1e-4  # of the mean eigenvalue: a gap that keeps the eigenvalues smooth where they meet


class Tensor(NamedTuple):
    """A symmetric 2×2 matrix at each pixel."""

    down: Float[Array, "1 m0 m1"]
    across: Float[Array, "1 m0 m1"]
    mixed: Float[Array, "1 m0 m1"]

    @property
    def trace(self) -> Float[Array, "1 m0 m1"]:
        """For a structure tensor, the squared size of the gradient."""
        return self.down + self.across

    def scaled(self, factor: Array | float) -> "Tensor":
        """Times a number."""
        return Tensor(factor * self.down, factor * self.across, factor * self.mixed)

    def less(self, other: "Tensor") -> "Tensor":
        """The difference."""
        return Tensor(self.down - other.down, self.across - other.across, self.mixed - other.mixed)

    def inverse_power(self, floor: Float[Array, ""], exponent: Array | float) -> "Tensor":
        """(T + floor)^-exponent."""
        mean, half = jnp.maximum(self.trace / 2, 0) + floor, (self.down - self.across) / 2
        half, mixed = half / mean, self.mixed / mean
        gap = jnp.sqrt(half**2 + mixed**2 + _ROUND**2)
        steep = (mean * (1 + gap)) ** -exponent
        flat = jnp.maximum(mean * (1 - gap), floor / 2) ** -exponent
        middle, rate = (steep + flat) / 2, (steep - flat) / (2 * gap)
        return Tensor(middle + rate * half, middle - rate * half, rate * mixed)

    def times(self, field: Field) -> Field:
        """The derivative of the penalty by the field."""
        down, across = field
        return jnp.stack(
            [
                _between(self.down, -2) * down + _between(self.mixed * _at_pixels(across, -1), -2),
                _between(self.across, -1) * across + _between(self.mixed * _at_pixels(down, -2), -1),
            ]
        )


def gradient(images: Images, pixel: Float[Array, " 2"]) -> Field:
    """Per cell. The image is taken to repeat, so where its sides differ there is an edge like any other."""
    return jnp.stack([rescaled(jnp.roll(images, -1, axis) - images, 1 / pixel[axis]) for axis in (-2, -1)])


def outflow(field: Field, pixel: Float[Array, " 2"]) -> Images:
    """The adjoint of `gradient`."""
    down, across = (
        rescaled(jnp.roll(field[axis], 1, axis) - field[axis], 1 / pixel[axis]) for axis in (-2, -1)
    )
    return down + across


def squared_rates(size: tuple[int, ...], pixel: Float[Array, " 2"]) -> Float[Array, "2 1 m0 m1"]:
    """|gradient|² of each Fourier mode, along each axis."""
    down, across = ((2 * jnp.sin(np.pi * jnp.arange(n, dtype=pixel.dtype) / n)) ** 2 for n in size)
    rates = jnp.broadcast_arrays(down[None, :, None] / pixel[0] ** 2, across[None, None, :] / pixel[1] ** 2)
    return jnp.stack(rates)


def blurred(images: Images, width: Float[Array, ""] | float, pixel: Float[Array, " 2"]) -> Images:
    """By the discrete Gaussian of σ = `width` cells, which is positive however narrow it is."""
    return filtered(images, jnp.exp(-(width**2) / 2 * squared_rates(images.shape[1:], pixel).sum(axis=0)))


def structure(field: Field) -> Tensor:
    """The field's outer product with itself, summed over the channels."""
    down, across = field
    mixed = (_at_pixels(down, -2) * _at_pixels(across, -1).conj()).real
    parts = _at_pixels(power(down), -2), _at_pixels(power(across), -1), mixed
    return Tensor(*(column_sums(part.reshape(len(part), -1)).reshape(1, *part.shape[1:]) for part in parts))


def spread(tensor: Tensor, width: Array | float, pixel: Float[Array, " 2"]) -> Tensor:
    """The local mean of a tensor."""
    both = blurred(jnp.concatenate([jax.lax.complex(*tensor[:2]), tensor.mixed + 0j]), width, pixel)
    return Tensor(both[:1].real, both[:1].imag, both[1:].real)


def local_slope(
    field: Field, calm: Float[Array, "1 m0 m1"], width: Array | float, pixel: Float[Array, " 2"]
) -> Field:
    """The local mean of a gradient, weighted by `calm` so as to leave the edges out."""
    weights = jnp.stack([_between(calm, -2), _between(calm, -1)])
    rows = jnp.concatenate([jax.lax.complex(*weights), *(weights * field)])
    means = blurred(rows, width, pixel)
    totals = jnp.stack([means[:1].real, means[:1].imag])
    return rescaled(means[1:].reshape(field.shape), 1 / (totals + _LEAST_CALM))


def _between(values: Inexact[Array, "*shape"], axis: int) -> Inexact[Array, "*shape"]:
    return rescaled(values + jnp.roll(values, -1, axis), 0.5)


def _at_pixels(values: Inexact[Array, "*shape"], axis: int) -> Inexact[Array, "*shape"]:
    return rescaled(values + jnp.roll(values, 1, axis), 0.5)
