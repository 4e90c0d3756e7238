"""Operators that do one thing to an image, and then hand it to another."""

import abc
import operator

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.axes import mirrored, outer
from ..._base.numerics import power, turn
from .base import Diagonality, Images, Operator, Samples, Spectra


class _Around(Operator):
    """What the image passes before `inner`."""

    inner: Operator

    @property
    def dimensions(self) -> int:
        return self.inner.dimensions

    @abc.abstractmethod
    def inwards(self, images: Images) -> Images:
        """The map to `inner`'s images."""

    @abc.abstractmethod
    def outwards(self, images: Images) -> Images:
        """Its adjoint."""

    def forward(self, images: Images) -> Samples:
        return self.inner.forward(self.inwards(images))

    def adjoint(self, samples: Samples) -> Images:
        return self.outwards(self.inner.adjoint(samples))

    def normal(self, images: Images) -> Images:
        return self.outwards(self.inner.normal(self.inwards(images)))

    def filtered(self, images: Images, factors: Spectra) -> Images:
        return self.inner.filtered(images, factors)


class Shifted(_Around):
    """With all of `inner`'s frequencies higher by `shift`: the image times a wave."""

    wave: Images

    def __init__(self, inner: Operator, shift: Float[Array, " d"], size: tuple[int, ...]):
        turns = [shift[axis] * (jnp.arange(n, dtype=shift.dtype) - n // 2) / n for axis, n in enumerate(size)]
        self.inner, self.wave = inner, turn(-outer(operator.add, turns))[None]

    @property
    def diagonality(self) -> Diagonality:
        """Only frequencies that are not known to form a lattice may have no shift at all."""
        return Diagonality.NEAR if self.inner.diagonality is Diagonality.NEAR else Diagonality.FAR

    def inwards(self, images: Images) -> Images:
        return images * self.wave

    def outwards(self, images: Images) -> Images:
        return images * self.wave.conj()

    def diagonal(self) -> Spectra:
        return self.inner.diagonal()

    def filtered(self, images: Images, factors: Spectra) -> Images:
        return self.outwards(self.inner.filtered(self.inwards(images), factors))


class ThroughCoils(_Around):
    """One image, seen by each channel through its sensitivity."""

    maps: Images

    def inwards(self, images: Images) -> Images:
        return self.maps * images

    def outwards(self, images: Images) -> Images:
        return (self.maps.conj() * images).sum(axis=-self.dimensions - 1, keepdims=True)

    def diagonal(self) -> Spectra:
        """`inner`'s, blurred by the maps' power spectra."""
        axes = range(-self.dimensions, 0)
        blur = jnp.fft.fftn(power(jnp.fft.fftn(self.maps, axes=axes, norm="forward")), axes=axes).conj()
        blurred = jnp.fft.ifftn(jnp.fft.fftn(self.inner.diagonal(), axes=axes) * blur, axes=axes).real
        return jnp.maximum(blurred.sum(axis=-self.dimensions - 1, keepdims=True), 0)


class OfReal(_Around):
    """For real images, where each sample also tells of its mirror image. Not around `Shifted`."""

    @property
    def diagonality(self) -> Diagonality:
        return self.inner.diagonality

    def inwards(self, images: Images) -> Images:
        return images.real + 0j

    def outwards(self, images: Images) -> Images:
        return images.real

    def diagonal(self) -> Spectra:
        diagonal = self.inner.diagonal()
        return (diagonal + mirrored(diagonal, self.dimensions)) / 2
