"""The penalty's matrix ∇ᴴW∇ as a weight for each of a pixel's eight neighbours: its quickest form."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.numerics import rescaled
from .encoding import Images
from .prior import Tensor

_NEIGHBOURS = [offset for offset in itertools.product((-1, 0, 1), repeat=2) if any(offset)]


class Stencil(NamedTuple):
    """The same map as `outflow(weights.times(gradient(images)))`."""

    weights: Float[Array, "8 1 m0 m1"]

    @classmethod
    def of(cls, tensor: Tensor, pixel: Float[Array, " 2"]) -> "Stencil":
        """For these weights of the penalty."""

        def weight(down: int, across: int) -> Array:
            if down and across:
                beside = jnp.roll(tensor.mixed, -down, 1) + jnp.roll(tensor.mixed, -across, 2)
                return down * across * beside / (4 * pixel.prod())
            along, side = (tensor.down, pixel[0]) if down else (tensor.across, pixel[1])
            return (along + jnp.roll(along, (-down, -across), (1, 2))) / (2 * side**2)

        return cls(jnp.stack([weight(*offset) for offset in _NEIGHBOURS]))

    def __call__(self, images: Images) -> Images:
        (_, tall, wide), total = images.shape, jnp.zeros_like(images)
        wrapped = jnp.concatenate([images[:, -1:], images, images[:, :1]], axis=1)
        wrapped = jnp.concatenate([wrapped[..., -1:], wrapped, wrapped[..., :1]], axis=2)
        for (down, across), weight in zip(_NEIGHBOURS, self.weights, strict=True):
            total += rescaled(images - wrapped[:, 1 + down :, 1 + across :][:, :tall, :wide], weight)
        return total
