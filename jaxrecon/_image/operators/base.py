"""An operator: the map A from pixels to samples, its adjoint, and AᴴwA, which is all that solvers repeat."""

import abc
import enum

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..._base.numerics import rescaled

Images = Complex[Array, "channels *size"]
Samples = Complex[Array, "channels n"]
Spectra = Float[Array, "#channels *size"]
"""A number for each Fourier mode, in the FFT's order."""


class Diagonality(enum.Enum):
    """How well AᴴwA is stood in for by its diagonal, taken as a plain Fourier filter."""

    EXACT = enum.auto()
    NEAR = enum.auto()
    FAR = enum.auto()


class Operator(eqx.Module):
    """A, with weights w on its samples. Any axes in front of the channels are a batch."""

    @property
    @abc.abstractmethod
    def dimensions(self) -> int:
        """Of an image."""

    @property
    def diagonality(self) -> Diagonality:
        """Of `normal`."""
        return Diagonality.FAR

    @abc.abstractmethod
    def forward(self, images: Images) -> Samples:
        """A."""

    @abc.abstractmethod
    def adjoint(self, samples: Samples) -> Images:
        """Aᴴ, with no weights."""

    @abc.abstractmethod
    def normal(self, images: Images) -> Images:
        """AᴴwA."""

    @abc.abstractmethod
    def diagonal(self) -> Spectra:
        """Of AᴴwA, in the basis of `filtered`."""

    def filtered(self, images: Images, factors: Spectra) -> Images:
        """With each mode multiplied by its factor."""
        return filtered(images, factors, self.dimensions)


def filtered(images: Images, factors: Spectra, dimensions: int) -> Images:
    """With each Fourier mode multiplied by its factor."""
    axes = range(-dimensions, 0)
    return jnp.fft.ifftn(rescaled(jnp.fft.fftn(images, axes=axes), factors), axes=axes)
