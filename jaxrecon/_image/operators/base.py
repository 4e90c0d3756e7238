"""An operator: the map A from pixels to samples, its adjoint, and AᴴwA, which is all that solvers repeat."""

import abc
import enum

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ..._base.numerics import rescaled

Images = Inexact[Array, "channels *size"]
"""Real if the object is known to be, which halves the work."""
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
    """With each Fourier mode multiplied by its factor. For real images, k and -k must have the same one."""
    axes = range(-dimensions, 0)
    if jnp.iscomplexobj(images):
        return jnp.fft.ifftn(rescaled(jnp.fft.fftn(images, axes=axes), factors), axes=axes)
    half = jnp.fft.rfftn(images, axes=axes)
    return jnp.fft.irfftn(rescaled(half, factors[..., : half.shape[-1]]), images.shape[-dimensions:], axes)
