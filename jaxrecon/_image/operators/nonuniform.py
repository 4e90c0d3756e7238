"""Any frequencies: A is a NUFFT, and AᴴwA a convolution."""

import itertools
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..._base import nufft
from ..._base.axes import along, outer
from ..._base.numerics import power, safe_divide, scale_rows, turn
from .base import Diagonality, Images, Operator, Samples, Spectra
from .span import Span

_FINEST = 1e-9  # no image is that exact, and the cost grows as a power of the digits
_LOST = 10  # rounding units that the sums lose in any case


def usual_tolerance(dtype: np.dtype) -> float:
    """Of the NUFFTs of images, in this precision."""
    return max(_FINEST, _LOST * float(jnp.finfo(dtype).eps))


class OffLattice(Operator):
    """The same sums as `OnLattice`, with each pixel where its `Span`s put it.

    The convolution reaches across the whole image, so it takes the spectrum at every half frequency. Those
    are 2ᵈ lattices, each a wave away from the whole frequencies: 2ᵈ FFTs of the image's size, unpadded.
    """

    cycles: Float[Array, "n d"]  # per pixel
    response: Complex[Array, "1 n"]
    spans: tuple[Span, ...]
    kernel: Float[Array, "2**d #channels *size"]  # the spectrum of the convolution, on each of those lattices
    circulant: Spectra  # that of the nearest circulant matrix (T. Chan), which is the diagonal
    off_diagonal: Float[Array, ""]  # the share of AᴴwA's squared entries that the diagonal lacks
    tolerance: float = eqx.field(static=True)

    def __init__(
        self,
        frequencies: Float[Array, "n d"],
        spans: tuple[Span, ...],
        response: Complex[Array, "1 n"],
        weights: Float[Array, "#channels n"],
        tolerance: float,
    ):
        size, dtype, axes = tuple(span.size for span in spans), frequencies.dtype, range(-len(spans), 0)
        self.cycles, self.spans, self.tolerance = frequencies / jnp.array(size, dtype)[None], spans, tolerance
        self.response = (
            response * turn(-self.cycles @ jnp.array([span.middle for span in spans], dtype))[None]
        )

        spread = _point_spread(self.cycles, weights * power(response), size, tolerance)
        spectrum = jnp.fft.fftn(_on_a_ring(spread, axes), axes=axes).real / 2 ** len(size)
        self.kernel = jnp.stack([spectrum[..., *(slice(h, None, 2) for h in half)] for half in self._halves])
        wrapped = _wrapped(spread, axes)
        self.circulant = jnp.maximum(jnp.fft.fftn(wrapped, axes=axes).real, 0)
        self.off_diagonal = 1 - safe_divide(power(wrapped).sum(), _wrapped(power(spread), axes).sum())

    @property
    def dimensions(self) -> int:
        return len(self.spans)

    @property
    def diagonality(self) -> Diagonality:
        return Diagonality.NEAR

    def forward(self, images: Images) -> Samples:
        for axis, span in enumerate(self.spans, -self.dimensions):
            images = span.unfolded(images, axis)
        return nufft.to_points(self.cycles, images, self.tolerance) * self.response

    def adjoint(self, samples: Samples) -> Images:
        return self.folded(self.at_places(samples))

    def at_places(self, samples: Samples) -> Images:
        """The adjoint at every place of the spans, whatever its share."""
        places = tuple(len(span.shares) for span in self.spans)
        return nufft.to_grid(self.cycles, self.response.conj() * samples, places, self.tolerance)

    def folded(self, places: Images) -> Images:
        """From places to pixels."""
        for axis, span in enumerate(self.spans, -self.dimensions):
            places = span.folded(places, axis)
        return places

    def normal(self, images: Images) -> Images:
        def add_lattice(total: Images, lattice: tuple[Array, Spectra]) -> tuple[Images, None]:
            half, kernel = lattice
            waves = [jnp.where(half[axis], span.half_wave, 1) for axis, span in enumerate(self.spans)]
            wave = outer(operator.mul, waves)[None]
            return total + self.filtered(images * wave, kernel) * wave.conj(), None

        whole = self.filtered(images, self.kernel[0])
        # An image's three run a little sooner if written out. A volume's seven would compile too long.
        others = jnp.array(self._halves[1:], bool), self.kernel[1:]
        return jax.lax.scan(add_lattice, whole, others, unroll=self.dimensions < 3)[0]

    def diagonal(self) -> Spectra:
        return self.circulant

    @property
    def _halves(self) -> list[tuple[int, ...]]:
        """For each lattice, the axes along which it lies half a cycle off."""
        return list(itertools.product((0, 1), repeat=self.dimensions))


def _point_spread(
    cycles: Float[Array, "n d"], weights: Float[Array, "#channels n"], size: tuple[int, ...], tolerance: float
) -> Complex[Array, "#channels *distances"]:
    """Σ weights·exp(2πi cycles·l), for each distance l from -size to size. Half follows by symmetry."""
    first, axes = -len(size), tuple(range(-len(size), 0))
    moved = scale_rows(weights, turn(cycles[:, 0] * ((size[0] + 1) // 2)))
    half = nufft.to_grid(cycles, moved, (size[0] + 1, *(2 * n + 1 for n in size[1:])), tolerance)
    beyond_0 = jax.lax.slice_in_dim(half, 1, None, axis=first)
    return jnp.concatenate([jnp.flip(beyond_0, axes).conj(), half], first)


def _on_a_ring(table: Complex[Array, "..."], axes: range) -> Complex[Array, "..."]:
    """From a value for each distance -m, …, m, a circular kernel.

    Only the two places of one pixel are m apart. They get added up, so ±m may share an entry.
    """
    for axis in axes:
        n = table.shape[axis] // 2
        lowest, before, after, highest = jnp.split(table, [1, n, 2 * n], axis)
        table = jnp.concatenate([after, (highest + lowest) / 2, before], axis)
    return table


def _wrapped(table: Inexact[Array, "..."], axes: range) -> Inexact[Array, "..."]:
    """From a value for each distance -m, …, m, the mean over the pairs of pixels at each distance mod m."""
    for axis in axes:
        n = table.shape[axis] // 2
        share = along(jnp.arange(n, dtype=table.real.dtype) / n, axis, table.ndim)
        before, after, _ = jnp.split(table, [n, 2 * n], axis)
        table = share * before + (1 - share) * after
    return table
