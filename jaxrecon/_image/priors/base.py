"""A prior is a quadratic penalty that is renewed from the last image, round by round."""

import abc

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from ..operators.base import Images, Spectra, filtered
from ..operators.system import System


class Penalty(eqx.Module):
    """(f - g)ᴴ H (f - g), for some image g and a matrix H with no negative eigenvalue."""

    diagonal: eqx.AbstractVar[Spectra]  # of H in the Fourier basis, or nearly. The preconditioner uses it

    @abc.abstractmethod
    def __call__(self, images: Images) -> Images:
        """H f."""

    def gradient(self, images: Images) -> Images:
        """H (f - g). By default g is 0."""
        return self(images)

    def off_diagonal(self, images: Images) -> Images:
        """What H f has beyond `diagonal`'s part."""
        return self(images) - filtered(images, self.diagonal, images.ndim - 1)


class Prior(eqx.Module):
    """What is expected of an image of rms 1. Lengths are in cells, of which `system.pixel` make a pixel."""

    def start(self, system: System) -> PyTree:
        """What it remembers before the first round."""
        return None

    @abc.abstractmethod
    def penalty(
        self, system: System, images: Images, memory: PyTree, progress: Float[Array, ""]
    ) -> tuple[Penalty, PyTree]:
        """For the next round, and what to remember. `progress` runs from 0, when `images` are 0, to 1."""
