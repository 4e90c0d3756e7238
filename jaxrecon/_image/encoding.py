"""The map A from pixel means to samples, and AᴴwA, which is all that the solver's steps need of it."""

import abc
import enum

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from .._base import nufft2
from .._base.numerics import power, rescaled, safe_divide, turn
from .pattern import Pattern

Images = Complex[Array, "channels m0 m1"]
Samples = Complex[Array, "channels n"]
_BLIND = 0.02  # of the sensitivities' rms, below which no channel is taken to see a pixel


class Kinship(enum.Enum):
    """How AᴴwA compares with its own diagonal in the plain Fourier basis."""

    SAME = enum.auto()
    CLOSE = enum.auto()
    DISTANT = enum.auto()


class Encoding(eqx.Module):
    """Inner products of images are means over the pixels, so that AᴴA is 1 on a full lattice."""

    diagonal: eqx.AbstractVar[Float[Array, "#channels m0 m1"]]  # of AᴴwA in the Fourier basis

    @property
    def kinship(self) -> Kinship:
        """Of AᴴwA and `diagonal`."""
        return Kinship.DISTANT

    @abc.abstractmethod
    def forward(self, images: Images) -> Samples:
        """A."""

    @abc.abstractmethod
    def back(self, samples: Samples) -> Images:
        """Aᴴw."""

    @abc.abstractmethod
    def normal(self, images: Images) -> Images:
        """AᴴwA."""

    def filtered(self, images: Images, factors: Float[Array, "#channels m0 m1"]) -> Images:
        """With each mode of the basis of `diagonal` multiplied by its factor."""
        return filtered(images, factors)


def filtered(images: Images, factors: Float[Array, "#channels m0 m1"]) -> Images:
    """With each Fourier mode multiplied by its factor."""
    return jnp.fft.ifft2(rescaled(jnp.fft.fft2(images), factors))


class OnLattice(Encoding):
    """For whole frequencies, give or take one shift: A picks entries of an FFT, and AᴴwA is a mask."""

    index: Int[Array, " n"]
    response: Complex[Array, "1 n"]
    weights: Float[Array, "#channels n"]
    ramp: Complex[Array, "1 m0 m1"] | None  # the wave of the shift
    diagonal: Float[Array, "#channels m0 m1"]

    def __init__(self, pattern: Pattern, shift: Float[Array, " 2"] | None):
        size, dtype = pattern.grid.size, pattern.fov.dtype
        whole = jnp.round(pattern.frequencies - (0 if shift is None else shift[None]))
        self.index = whole[:, 0].astype(int) % size[0] * size[1] + whole[:, 1].astype(int) % size[1]
        # The FFT counts pixels from the first, and the image from the middle.
        self.response = pattern.response * turn(whole @ jnp.array([n // 2 / n for n in size], dtype))[None]
        self.weights = pattern.weights
        if shift is None:
            self.ramp = None
        else:
            down, across = ((jnp.arange(n, dtype=dtype) - n // 2) / n for n in size)
            self.ramp = turn(shift[0] * down[:, None] + shift[1] * across[None, :])[None]
        self.diagonal = _placed(self.weights * power(self.response), self.index, size)

    @property
    def kinship(self) -> Kinship:
        return Kinship.SAME if self.ramp is None else Kinship.DISTANT

    def forward(self, images: Images) -> Samples:
        spectra = jnp.fft.fft2(self._level(images), norm="forward")
        return spectra.reshape(len(images), -1)[:, self.index] * self.response

    def back(self, samples: Samples) -> Images:
        spectra = _placed(self.weights * self.response.conj() * samples, self.index, self.diagonal.shape[1:])
        return self._tilt(jnp.fft.ifft2(spectra, norm="forward"))

    def normal(self, images: Images) -> Images:
        return self.filtered(images, self.diagonal)

    def filtered(self, images: Images, factors: Float[Array, "#channels m0 m1"]) -> Images:
        return self._tilt(filtered(self._level(images), factors))

    def _level(self, images: Images) -> Images:
        return images if self.ramp is None else images * self.ramp.conj()

    def _tilt(self, images: Images) -> Images:
        return images if self.ramp is None else images * self.ramp


def _placed(values: Array, index: Int[Array, " n"], size: tuple[int, ...]) -> Array:
    table = jnp.zeros_like(values, shape=(len(values), size[0] * size[1]))
    return table.at[:, index].add(values).reshape(-1, *size)


class OffLattice(Encoding):
    """For any frequencies: A is a NUFFT, and AᴴwA a convolution.

    That takes the spectrum at every half frequency: four FFTs of the image's own size, which need no padding.

    A pixel that straddles the border stands for its two halves, one on each side. So the image fills just
    the field of view, and on a lattice this is the same map as `OnLattice`.
    """

    pattern: Pattern
    kernel: Float[Array, "#channels 2*m0 2*m1"]  # the spectrum of the convolution
    diagonal: Float[Array, "#channels m0 m1"]
    off_diagonal: Float[Array, ""]  # the share of AᴴwA's squared entries that `diagonal` lacks

    def __init__(self, pattern: Pattern):
        size, self.pattern = pattern.grid.size, pattern
        weights = (pattern.weights * power(pattern.response)).astype(pattern.response.dtype)
        spread = (
            nufft2.to_grid(pattern.cycles, weights, (2 * size[0] + 1, 2 * size[1] + 1)) / np.prod(size).item()
        )
        self.kernel = jnp.fft.fft2(_on_a_ring(spread)).real / 4
        # The diagonal is the spectrum of the nearest circulant matrix (T. Chan).
        circulant = _wrapped(spread)
        self.diagonal = jnp.maximum(jnp.fft.fft2(circulant).real, 0)
        self.off_diagonal = 1 - safe_divide(power(circulant).sum(), _wrapped(power(spread)).sum())

    @property
    def kinship(self) -> Kinship:
        return Kinship.CLOSE

    def forward(self, images: Images) -> Samples:
        sums = nufft2.to_points(self.pattern.cycles, self._unfolded(images))
        return sums * self.pattern.response / images[0].size

    def back(self, samples: Samples) -> Images:
        pattern = self.pattern
        down, across = (n + pattern.grid.straddles(axis) for axis, n in enumerate(pattern.grid.size))
        weighted = pattern.weights * pattern.response.conj() * samples
        return self._folded(nufft2.to_grid(pattern.cycles, weighted, (down, across)))

    def normal(self, images: Images) -> Images:
        total = filtered(images, self.kernel[:, ::2, ::2])
        for down, across in (0, 1), (1, 0), (1, 1):  # the half frequencies, which a ramp makes whole
            ramp = self._ramp(0, down)[None, :, None] * self._ramp(1, across)[None, None, :]
            total += filtered(images * ramp, self.kernel[:, down::2, across::2]) * ramp.conj()
        return total

    def _ramp(self, axis: int, halves: int) -> Complex[Array, " m"]:
        """A wave of no cycles or of half a cycle, on which the two halves of a border pixel cancel."""
        grid = self.pattern.grid
        wave = np.exp(-1j * np.pi * halves * grid.centres(axis))
        wave[0] *= not (halves and grid.straddles(axis))
        return jnp.asarray(wave, self.pattern.response.dtype)

    def _unfolded(self, images: Images) -> Images:
        for axis in (1, 2):
            if self.pattern.grid.straddles(axis - 1):
                border, rest = jnp.split(images, [1], axis)
                images = jnp.concatenate([border / 2, rest, border / 2], axis)
        return images

    def _folded(self, images: Images) -> Images:
        for axis in (1, 2):
            if self.pattern.grid.straddles(axis - 1):
                first, rest, last = jnp.split(images, [1, images.shape[axis] - 1], axis)
                images = jnp.concatenate([(first + last) / 2, rest], axis)
        return images


def _on_a_ring(table: Complex[Array, "channels d0 d1"]) -> Complex[Array, "channels 2*m0 2*m1"]:
    """From a value for each distance -m, …, m, a circular kernel.

    Only the halves of a border pixel are m apart. They are equal and get averaged, so ±m may share a place.
    """
    for axis in (1, 2):
        n = table.shape[axis] // 2
        lowest, before, after, highest = jnp.split(table, [1, n, 2 * n], axis)
        table = jnp.concatenate([after, (highest + lowest) / 2, before], axis)
    return table


def _wrapped(table: Inexact[Array, "channels d0 d1"]) -> Inexact[Array, "channels m0 m1"]:
    """From a value for each distance -m, …, m, the mean over the pairs of pixels at each distance mod m."""
    for axis in (1, 2):
        n = table.shape[axis] // 2
        share = jnp.expand_dims(jnp.arange(n, dtype=table.real.dtype) / n, (0, 3 - axis))
        before, after, _ = jnp.split(table, [n, 2 * n], axis)
        table = share * before + (1 - share) * after
    return table


class ThroughCoils(Encoding):
    """One image, seen by each channel through its sensitivity. What none of them sees is held at 0."""

    inner: Encoding
    maps: Images
    blind: Float[Array, "1 m0 m1"]
    diagonal: Float[Array, "1 m0 m1"]

    def __init__(self, inner: Encoding, maps: Images):
        """The maps' squares must add up to 1, on average."""
        self.inner, self.maps = inner, maps
        self.blind = jnp.exp(-power(maps).sum(axis=0, keepdims=True) / _BLIND**2)
        spread = jnp.fft.fft2(power(jnp.fft.fft2(maps, norm="forward"))).conj()
        blurred = jnp.fft.ifft2(jnp.fft.fft2(inner.diagonal) * spread).real.sum(axis=0, keepdims=True)
        self.diagonal = jnp.maximum(blurred, 0) + self.blind.mean()

    def forward(self, images: Images) -> Samples:
        return self.inner.forward(self.maps * images)

    def back(self, samples: Samples) -> Images:
        return self._combined(self.inner.back(samples))

    def normal(self, images: Images) -> Images:
        return self._combined(self.inner.normal(self.maps * images)) + self.blind * images

    def filtered(self, images: Images, factors: Float[Array, "#channels m0 m1"]) -> Images:
        return self.inner.filtered(images, factors)

    def _combined(self, images: Images) -> Images:
        return (self.maps.conj() * images).sum(axis=0, keepdims=True)


class OfReal(Encoding):
    """For real images, where each sample also tells of its mirror image. Not for a shifted lattice."""

    inner: Encoding
    diagonal: Float[Array, "#channels m0 m1"]

    def __init__(self, inner: Encoding):
        self.inner = inner
        self.diagonal = (inner.diagonal + jnp.roll(inner.diagonal[:, ::-1, ::-1], (1, 1), (1, 2))) / 2

    @property
    def kinship(self) -> Kinship:
        return self.inner.kinship

    def forward(self, images: Images) -> Samples:
        return self.inner.forward(images)

    def back(self, samples: Samples) -> Images:
        return _real_part(self.inner.back(samples))

    def normal(self, images: Images) -> Images:
        return _real_part(self.inner.normal(_real_part(images)))


def _real_part(images: Images) -> Images:
    return images.real.astype(images.dtype)
