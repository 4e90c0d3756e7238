"""Whole frequencies: A picks entries of an FFT, and AᴴwA is a mask."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..._base.axes import flat_index
from ..._base.numerics import power, turn
from .base import Diagonality, Images, Operator, Samples, Spectra

_ROUNDINGS = 8  # by which a frequency may be off the lattice


class OnLattice(Operator):
    """samples = response · Σ images[p] exp(-2πi frequencies·(p - size // 2)/size)."""

    index: Int[Array, " n"]
    response: Complex[Array, "1 n"]
    mask: Spectra
    size: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        frequencies: Float[Array, "n d"],
        size: tuple[int, ...],
        response: Complex[Array, "1 n"],
        weights: Float[Array, "#channels n"],
    ):
        whole = jnp.round(frequencies)
        self.index, self.size = flat_index(whole.astype(int), size), size
        # The FFT counts pixels from the first, and the image from the middle. Whole turns would cost digits.
        turns = sum(whole[:, axis].astype(int) % n * (n // 2) % n / n for axis, n in enumerate(size))
        self.response = response * turn(jnp.asarray(turns, whole.dtype))[None]
        self.mask = self._placed(math.prod(size) * weights * power(response))

    @property
    def dimensions(self) -> int:
        return len(self.size)

    @property
    def diagonality(self) -> Diagonality:
        return Diagonality.EXACT

    def forward(self, images: Images) -> Samples:
        spectra = jnp.fft.fftn(images, axes=range(-self.dimensions, 0))
        return spectra.reshape(*images.shape[: -self.dimensions], -1)[..., self.index] * self.response

    def adjoint(self, samples: Samples) -> Images:
        spectra = self._placed(self.response.conj() * samples)
        return jnp.fft.ifftn(spectra, axes=range(-self.dimensions, 0), norm="forward")

    def normal(self, images: Images) -> Images:
        return self.filtered(images, self.mask)

    def diagonal(self) -> Spectra:
        return self.mask

    def _placed(self, values: Inexact[Array, "*batch n"]) -> Inexact[Array, "..."]:
        table = jnp.zeros_like(values, shape=(*values.shape[:-1], math.prod(self.size)))
        return table.at[..., self.index].add(values).reshape(*values.shape[:-1], *self.size)


def lattice_shift(frequencies: Any, kept: Any, dtype: Any) -> tuple[Any, Any]:
    """How far the `kept` frequencies (n, d) are from whole numbers, and whether that is the same for all.

    They were given as `dtype`. NumPy's arrays give NumPy's, and JAX's give JAX's.
    """
    xp = frequencies.__array_namespace__()
    unit = float(jnp.finfo(dtype if jnp.issubdtype(dtype, jnp.inexact) else float).eps)
    frequencies = xp.where(kept[:, None], frequencies, 0)
    tolerance = _ROUNDINGS * unit * abs(frequencies).max()
    nearest = frequencies[xp.where(kept, abs(frequencies).sum(axis=1), xp.inf).argmin()]
    shift = nearest - xp.round(nearest)
    shift = xp.where(abs(shift) <= tolerance, 0, shift)
    shifted = frequencies - shift[None]
    return shift, (abs(shifted - xp.round(shifted)) * kept[:, None]).max() <= tolerance
