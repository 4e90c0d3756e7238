"""Where the pixels along one axis lie."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..._base.axes import along
from ..._base.numerics import rescaled


class Span(eqx.Module):
    """The grid repeats, so a pixel near the border has two places, one field of view apart.

    Whole frequencies cannot tell them apart, but all others can. Place i is that of pixel `first` + i,
    and holds its share of it. A pixel's shares add up to 1, and those above 0 lie within `size` + 1 places.
    """

    size: int = eqx.field(static=True)
    first: int = eqx.field(static=True)  # at most 0
    shares: Float[Array, " places"]

    @classmethod
    def plain(cls, size: int, dtype: np.dtype) -> "Span":
        """Each pixel in its own place."""
        return cls(size, 0, jnp.ones(size, dtype))

    @property
    def middle(self) -> int:
        """How far the middle place lies beyond the middle pixel."""
        return self.first + len(self.shares) // 2 - self.size // 2

    @property
    def half_wave(self) -> Complex[Array, " size"]:
        """What a wave of half a cycle across the field of view is to each pixel."""
        wave = np.exp(-1j * np.pi * (self.first + np.arange(len(self.shares))) / self.size)
        return self.folded(jnp.asarray(wave, np.result_type(self.shares.dtype, np.complex64)), 0)

    def unfolded(self, images: Inexact[Array, "..."], axis: int) -> Inexact[Array, "..."]:
        """From pixels to places."""
        before = jax.lax.slice_in_dim(images, self.size + self.first, self.size, axis=axis)
        after = jax.lax.slice_in_dim(images, 0, self._beyond, axis=axis)
        return rescaled(jnp.concatenate([before, images, after], axis), along(self.shares, axis, images.ndim))

    def folded(self, places: Inexact[Array, "..."], axis: int) -> Inexact[Array, "..."]:
        """The adjoint of `unfolded`."""
        places = rescaled(places, along(self.shares, axis, places.ndim))
        before, images, after = jnp.split(places, [-self.first, self.size - self.first], axis)
        between = jax.lax.slice_in_dim(images, self._beyond, self.size + self.first, axis=axis)
        return images + jnp.concatenate([after, jnp.zeros_like(between), before], axis)

    @property
    def _beyond(self) -> int:
        return self.first + len(self.shares) - self.size
