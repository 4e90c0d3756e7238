"""The penalty Σ (∇f - s)ᴴ W (∇f - s), for a slope s and a tensor of weights W."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.numerics import rescaled
from ..._base.tracing import stored
from ..operators.base import Images, Spectra
from .base import Penalty
from .differences import Field, Pixel, Scalars, gradient, outflow, squared_rates
from .tensor import Tensor

Offset = tuple[int, ...]


class GradientPenalty(Penalty):
    """∇ᴴW∇ is kept as a weight for each of a pixel's neighbours, which is its quickest form.

    Its diagonal is that of the mean weight along each axis.
    """

    weights: Tensor
    slope: Field | float
    pixel: Pixel
    diagonal: Spectra
    stencil: dict[Offset, Scalars]
    mean_stencil: dict[Offset, Float[Array, ""]]  # that of the diagonal

    def __init__(self, weights: Tensor, pixel: Pixel, slope: Field | float = 0.0):
        self.weights, self.slope, self.pixel = weights, slope, pixel
        means = [weights[axis, axis].mean() for axis in range(len(pixel))]
        self.diagonal = squared_rates(weights.trace.shape[1:], pixel, means)
        self.stencil, self.mean_stencil = {}, {}
        for offset in itertools.product((-1, 0, 1), repeat=len(pixel)):
            match np.flatnonzero(offset).tolist():
                case [i]:
                    both = weights[i, i] + jnp.roll(weights[i, i], -offset[i], i + 1)
                    self.stencil[offset] = both / (2 * pixel[i] ** 2)
                    self.mean_stencil[offset] = means[i] / pixel[i] ** 2
                case [i, j]:
                    first, second = (jnp.roll(weights[i, j], -offset[axis], axis + 1) for axis in (i, j))
                    self.stencil[offset] = (
                        offset[i] * offset[j] * (first + second) / (4 * pixel[i] * pixel[j])
                    )

    def __call__(self, images: Images) -> Images:
        return _applied(self.stencil, images)

    def gradient(self, images: Images) -> Images:
        excess = stored(gradient(images, self.pixel) - self.slope)
        return outflow(stored(self.weights.times(excess)), self.pixel)

    def off_diagonal(self, images: Images) -> Images:
        excess = {offset: self.stencil[offset] - mean for offset, mean in self.mean_stencil.items()}
        return _applied(self.stencil | excess, images)


def _applied(stencil: dict[Offset, Scalars], images: Images) -> Images:
    """The weighted sum of each pixel's differences from its neighbours."""
    size, wrapped, total = images.shape[1:], images, jnp.zeros_like(images)
    for axis, n in enumerate(size, 1):
        last, first = (jax.lax.slice_in_dim(wrapped, at, at + 1, axis=axis) for at in (n - 1, 0))
        wrapped = jnp.concatenate([last, wrapped, first], axis)
    for offset, weight in stencil.items():
        neighbour = wrapped[:, *(slice(1 + by, 1 + by + n) for by, n in zip(offset, size, strict=True))]
        total += rescaled(images - neighbour, weight)
    return total
