"""The pixels that the caller asks for, and the finer ones on which the work is done."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._base.nufft import fast_size

_FINER = 1.9  # pixels per cell that an edge needs: about 2, with room for a band of 2m + 1 samples
_TRIAL_FINER = 1.6  # the same for a trial, which fits only four fifths of the band
_LEAST_PIXELS = 8
_TRACED_FINER = 1.1  # the same over √N, if the band is not known. It refines only a `shape` that is coarse
_PIXELS_PER_SAMPLE = 256  # beyond which no frequency is meant as it is given


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grid:
    """Each of the `shape` pixels is the mean of `factors` working pixels, along each axis."""

    shape: tuple[int, int]
    factors: tuple[int, int]
    least: tuple[int, int] | None = None  # the fewest pixels that serve for a trial, if the band is known

    @classmethod
    def of(cls, shape: tuple[int, int] | None, band: Float[np.ndarray, " 2"] | None, samples: int) -> "Grid":
        """`band` is twice the highest frequency along each axis, in cycles per field of view, if known."""
        if band is None:
            assert shape is not None
            least = None
            needed = np.array(shape) * _TRACED_FINER * math.sqrt(samples / math.prod(shape))
        else:
            band = np.maximum(band, _LEAST_PIXELS / 2)
            band = band * min(1, math.sqrt(_PIXELS_PER_SAMPLE * max(samples, 64) / (4 * band.prod())))
            least, needed = _just_beyond(band), _FINER * band
            shape = shape or (fast_size(2 * round(band[0])), fast_size(2 * round(band[1])))
        down, across = (math.ceil(count / pixels) for count, pixels in zip(needed, shape, strict=True))
        return cls(shape, (down, across), least)

    @property
    def for_trials(self) -> "Grid":
        """A grid that is only a little finer than the band. An unknown band is half of the working grid."""
        return Grid(self.least or _just_beyond(np.array(self.size) / 2), (1, 1))

    @property
    def size(self) -> tuple[int, int]:
        """Of the working grid."""
        return self.shape[0] * self.factors[0], self.shape[1] * self.factors[1]

    @property
    def offsets(self) -> tuple[float, float]:
        """Working pixel q of n is centred at (q - n // 2 + offset)/n, so that whole ones make up a pixel."""
        return (1 - self.factors[0] % 2) / 2, (1 - self.factors[1] % 2) / 2

    def straddles(self, axis: int) -> bool:
        """Whether working pixel 0 is centred on the border."""
        return self.size[axis] % 2 == 0 and self.offsets[axis] == 0

    def centres(self, axis: int) -> Float[np.ndarray, " n"]:
        """Of the working pixels, in fields of view."""
        return (np.arange(self.size[axis]) - self.size[axis] // 2 + self.offsets[axis]) / self.size[axis]

    def axes(self, fov: Float[Array, " 2"]) -> tuple[Float[Array, " n0"], Float[Array, " n1"]]:
        """The centres of the caller's pixels."""
        down, across = ((jnp.arange(n, dtype=fov.dtype) - n // 2) / n for n in self.shape)
        return down * fov[0], across * fov[1]

    def blocks(self, image: Inexact[Array, "*batch m0 m1"]) -> Inexact[Array, "*batch n0 n1 within"]:
        """The working pixels within each of the caller's. One that straddles the border wraps around."""
        image, batch = jnp.roll(image, (self._wrapped(0), self._wrapped(1)), (-2, -1)), image.shape[:-2]
        image = image.reshape(*batch, self.shape[0], self.factors[0], self.shape[1], self.factors[1])
        return image.swapaxes(-3, -2).reshape(*batch, *self.shape, -1)

    def off_centre(self, axis: int) -> Float[np.ndarray, " n"]:
        """How many working pixels each lies from the centre of the caller's pixel that it is part of."""
        factor = self.factors[axis]
        return (np.arange(self.size[axis]) + self._wrapped(axis)) % factor - (factor - 1) / 2

    def _wrapped(self, axis: int) -> int:
        """How many working pixels of the caller's first lie across the border."""
        return self.factors[axis] // 2 * (1 - self.shape[axis] % 2)


def _just_beyond(band: Float[np.ndarray, " 2"]) -> tuple[int, int]:
    down, across = (fast_size(max(math.ceil(_TRIAL_FINER * round(cells)), _LEAST_PIXELS)) for cells in band)
    return down, across
