"""The pixels that the caller asks for, and the finer ones on which the work is done."""

import dataclasses
import enum
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._base.bessel import sinc
from .._base.nufft import fast_size
from .operators.span import Span

Sizes = tuple[int, ...]
_FINER = 1.9  # pixels per cell that an edge needs: about 2, with room for a band of 2m + 1 samples
_TRIAL_FINER = 1.6  # the same for a trial, which fits only four fifths of the band
_LEAST_PIXELS = 8
_GUESSED_FINER = (
    1.1  # the same over the root of N, if the band is not known. It refines only a coarse `shape`
)
_PIXELS_PER_SAMPLE = 256  # beyond which no frequency is meant as it is given


class Basis(enum.Enum):
    """Where the band that a grid was made for came from."""

    SEEN = enum.auto()  # from the frequencies
    STATED = enum.auto()  # by the caller
    GUESSED = enum.auto()  # from the number of samples


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grid:
    """Each of the `shape` pixels is the mean of `factors` working pixels, along each axis."""

    shape: Sizes
    factors: Sizes
    trial: Sizes  # the fewest pixels that serve for a trial
    overhang: tuple[float, ...]  # how far the caller's first pixel sticks out, in fields of view
    basis: Basis = Basis.SEEN
    two_sided: bool = False  # the band is known to have no short side

    @classmethod
    def of(cls, shape: Sizes | None, cells: Float[np.ndarray, " d"], samples: int, basis: Basis) -> "Grid":
        """For a band that resolves so many cells along each axis: twice its highest frequency."""
        cells = np.maximum(cells, _LEAST_PIXELS / 2)
        cells = cells * min(
            1, (_PIXELS_PER_SAMPLE * max(samples, 64) / (2 * cells).prod()) ** (1 / len(cells))
        )
        shape = shape or tuple(fast_size(2 * round(count)) for count in cells)
        return cls(
            shape, _factors(_FINER * cells, shape), tuple(map(_for_trial, cells)), _overhang(shape), basis
        )

    @classmethod
    def guessed(cls, shape: Sizes, samples: int) -> "Grid":
        """For a band that is not known. Trials take it to be half of the working grid."""
        needed = np.array(shape) * _GUESSED_FINER * (samples / math.prod(shape)) ** (1 / len(shape))
        factors = _factors(needed, shape)
        trial = tuple(_for_trial(n * factor / 2) for n, factor in zip(shape, factors, strict=True))
        return cls(shape, factors, trial, _overhang(shape), Basis.GUESSED)

    @classmethod
    def plain(cls, shape: Sizes) -> "Grid":
        """Just these pixels."""
        return cls(shape, (1,) * len(shape), shape, _overhang(shape))

    @property
    def for_trials(self) -> "Grid":
        """A grid that is only a little finer than the band."""
        return dataclasses.replace(Grid.plain(self.trial), overhang=self.overhang)

    def suits(self, cells: Float[Array, " d"]) -> Bool[Array, ""]:
        """Whether a band that was not seen is served: by this very grid or, if it was stated, a finer one."""
        if self.basis is Basis.SEEN:
            return jnp.array(True)
        needed = _FINER * jnp.maximum(cells, _LEAST_PIXELS / 2) / jnp.array(self.shape, cells.dtype)
        spare = jnp.array(self.factors, cells.dtype) - jnp.ceil(needed)
        return (spare == 0).all() if self.basis is Basis.GUESSED else (spare >= 0).all()

    def suits_trials(self, cells: Float[Array, " d"]) -> Bool[Array, ""]:
        """Whether the trials of a guessed grid are those that this band would have had."""
        if self.basis is not Basis.GUESSED:
            return jnp.array(True)
        served = [[count for count in range(n) if _for_trial(count) == n] for n in self.trial]
        least, most = (jnp.array([counts[end] for counts in served], cells.dtype) for end in (0, -1))
        return ((least <= jnp.round(cells)) & (jnp.round(cells) <= most)).all()

    @property
    def size(self) -> Sizes:
        """Of the working grid."""
        return tuple(n * factor for n, factor in zip(self.shape, self.factors, strict=True))

    @property
    def offsets(self) -> tuple[float, ...]:
        """Working pixel q of n is centred at (q - n // 2 + offset)/n, so that whole ones make up a pixel."""
        return tuple((1 - factor % 2) / 2 for factor in self.factors)

    @property
    def cells(self) -> Float[np.ndarray, " d"]:
        """The most that the band resolves along each axis. It is a few less, as trials have round sizes."""
        return np.array(self.trial) / _TRIAL_FINER

    def damping(self, cycles: Float[Array, "n d"]) -> Float[Array, " n"]:
        """What is left in the working pixels of a wave of so many cycles per pixel.

        Working pixels that are added up must be means, which damps each wave by a sinc. Pixels that are
        fine enough already take their midpoint for their mean, as those of FINUFFT, SigPy and BART do.
        """
        averaged = jnp.array([factor > 1 for factor in self.factors], cycles.dtype)
        return sinc(np.pi * cycles * averaged[None]).prod(axis=1)

    def centres(self, axis: int) -> Float[np.ndarray, " n"]:
        """Of the working pixels, in fields of view."""
        return (np.arange(self.size[axis]) - self.size[axis] // 2 + self.offsets[axis]) / self.size[axis]

    def spans(self, overhanging: Bool[Array, ""] | bool, dtype: np.dtype) -> tuple[Span, ...]:
        """With the working pixels filling the field of view or, if `overhanging`, the caller's pixels."""
        spans = []
        for axis, n in enumerate(self.size):
            border = (
                n // 2 - self.offsets[axis] - n / 2 + 0.5
            )  # in working pixels, from the first one's start
            lower = round(border - n * self.overhang[axis], 9)
            places = np.arange(math.floor(lower), math.ceil(border) + n)
            inside, outside = (
                np.clip(np.minimum(places + 1 - at, at + n - places), 0, 1) for at in (border, lower)
            )
            shares = jnp.where(overhanging, outside.astype(dtype), inside.astype(dtype))
            spans.append(Span(n, math.floor(lower), shares))
        return tuple(spans)

    def axes(self, fov: Any) -> tuple[Any, ...]:
        """The centres of the caller's pixels."""
        return tuple((np.arange(n, dtype=fov.dtype) - n // 2) / n * fov[i] for i, n in enumerate(self.shape))

    def blocks(self, image: Inexact[Array, "..."]) -> Inexact[Array, "... within"]:
        """The working pixels within each of the caller's. One that straddles the border wraps around."""
        count = len(self.shape)
        image = jnp.roll(image, [self._wrapped(axis) for axis in range(count)], tuple(range(-count, 0)))
        batch = image.shape[:-count]
        image = image.reshape(
            *batch, *(n for pair in zip(self.shape, self.factors, strict=True) for n in pair)
        )
        return jnp.moveaxis(image, range(1 - 2 * count, 0, 2), range(-count, 0)).reshape(
            *batch, *self.shape, -1
        )

    def off_centre(self, axis: int) -> Float[np.ndarray, " n"]:
        """How many working pixels each lies from the centre of the caller's pixel that it is part of."""
        factor = self.factors[axis]
        return (np.arange(self.size[axis]) + self._wrapped(axis)) % factor - (factor - 1) / 2

    def _wrapped(self, axis: int) -> int:
        """How many working pixels of the caller's first lie across the border."""
        return self.factors[axis] // 2 * (1 - self.shape[axis] % 2)


def _factors(needed: Float[np.ndarray, " d"], shape: Sizes) -> Sizes:
    return tuple(math.ceil(count / pixels) for count, pixels in zip(needed, shape, strict=True))


def _for_trial(cells: float) -> int:
    return fast_size(max(math.ceil(_TRIAL_FINER * round(cells)), _LEAST_PIXELS))


def _overhang(shape: Sizes) -> tuple[float, ...]:
    """The first of an even number of pixels is centred on the border."""
    return tuple((1 - n % 2) / (2 * n) for n in shape)
