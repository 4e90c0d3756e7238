"""The penalty Σ (∇f - s)ᴴ W (∇f - s), for a slope s and a tensor of weights W."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.numerics import rescaled
from ..operators.base import Images, Spectra
from .base import Penalty
from .differences import Field, Pixel, Scalars, gradient, outflow, squared_rates
from .tensor import Tensor


class Stencil(eqx.Module):
    """∇ᴴW∇ as a weight for each of a pixel's neighbours, which is its quickest form."""

    weights: Float[Array, "neighbours 1 *size"]

    def __init__(self, tensor: Tensor, pixel: Pixel):
        def weight(offset: tuple[int, ...]) -> Scalars:
            i, j = np.flatnonzero(offset)[[0, -1]].tolist()
            entry = tensor[i, j]
            if i == j:
                return (entry + jnp.roll(entry, -offset[i], i + 1)) / (2 * pixel[i] ** 2)
            beside = jnp.roll(entry, -offset[i], i + 1) + jnp.roll(entry, -offset[j], j + 1)
            return offset[i] * offset[j] * beside / (4 * pixel[i] * pixel[j])

        self.weights = jnp.stack([weight(offset) for offset in _neighbours(len(pixel))])

    def __call__(self, images: Images) -> Images:
        size, wrapped, total = images.shape[1:], images, jnp.zeros_like(images)
        for axis, n in enumerate(size, 1):
            last, first = (jax.lax.slice_in_dim(wrapped, at, at + 1, axis=axis) for at in (n - 1, 0))
            wrapped = jnp.concatenate([last, wrapped, first], axis)
        for offset, weight in zip(_neighbours(len(size)), self.weights, strict=True):
            neighbour = wrapped[:, *(slice(1 + by, 1 + by + n) for by, n in zip(offset, size, strict=True))]
            total += rescaled(images - neighbour, weight)
        return total


def _neighbours(dimensions: int) -> list[tuple[int, ...]]:
    """A step along one axis or two."""
    offsets = itertools.product((-1, 0, 1), repeat=dimensions)
    return [offset for offset in offsets if np.count_nonzero(offset) in (1, 2)]


class GradientPenalty(Penalty):
    """Its diagonal is that of the mean weight along each axis."""

    weights: Tensor
    slope: Field | float
    pixel: Pixel
    diagonal: Spectra
    whole: Stencil
    beyond_mean: Stencil

    def __init__(self, weights: Tensor, pixel: Pixel, slope: Field | float = 0.0):
        means = [weights[axis, axis].mean() for axis in range(len(pixel))]
        self.weights, self.slope, self.pixel = weights, slope, pixel
        self.diagonal = squared_rates(weights.trace.shape[1:], pixel, means)
        self.whole = Stencil(weights, pixel)
        excess = Tensor.of(len(pixel), lambda i, j: weights[i, j] - means[i] if i == j else weights[i, j])
        self.beyond_mean = Stencil(excess, pixel)

    def __call__(self, images: Images) -> Images:
        return self.whole(images)

    def gradient(self, images: Images) -> Images:
        return outflow(self.weights.times(gradient(images, self.pixel) - self.slope), self.pixel)

    def off_diagonal(self, images: Images) -> Images:
        return self.beyond_mean(images)
