"""Sum a Fourier series with a different filter at each point: by matrices, or by NUFFTs."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int

from ..._base import nufft
from ..._base.batching import block_rows, in_blocks
from ..._base.numerics import scale_rows, times_real, turn
from ..._base.status import Status, flag
from ..._base.tracing import concrete, on_cpu
from .filter import FAR, PointFilters
from .omega import mode_numbers

_STRIDE = 16  # modes that share one sine in `waves`
_LARGEST_Z = 310.0  # what the matrix-free sum allows for when α is not known: α ≤ 8π
_TERM_STEP = 8  # so that nearby α share a compilation


def fold(
    coefficients: Inexact[Array, "*batch modes"],
) -> tuple[Inexact[Array, "*batch half"], Inexact[Array, "*batch half"]]:
    """Pair the modes ±l into sums and differences, for l ≥ 0, padded with zeros to suit `waves`.

    Σ a_l exp(2πilx) = Σ sum_l cos 2πlx + i Σ difference_l sin 2πlx, which halves the work.
    """
    n = coefficients.shape[-1] // 2
    padding = [(0, 0)] * (coefficients.ndim - 1) + [(0, -(n + 1) % _STRIDE)]
    up, down = jnp.pad(coefficients[..., n:], padding), jnp.pad(coefficients[..., n::-1], padding)
    return (up + down).at[..., 0].multiply(0.5), up - down


def waves(position: Float[Array, " p"], half: int) -> tuple[Float[Array, "p half"], Float[Array, "p half"]]:
    """cos 2πlx and sin 2πlx for 0 ≤ l < half, on a CPU by the addition theorem: its sines are costly."""
    if not on_cpu():  # a GPU takes them where they are used, and stores none
        turned = turn(jnp.outer(position, jnp.arange(half, dtype=position.dtype)))
        return turned.real, turned.imag
    fine = turn(jnp.outer(position, jnp.arange(_STRIDE, dtype=position.dtype)))
    coarse = turn(jnp.outer(position, jnp.arange(0, half, _STRIDE, dtype=position.dtype)))
    # As a matrix product, since XLA would fuse an elementwise one and take each sine anew.
    pairs = jnp.stack([coarse.real, coarse.imag], axis=2)
    cosines = pairs @ jnp.stack([fine.real, -fine.imag], axis=1)
    sines = pairs @ jnp.stack([fine.imag, fine.real], axis=1)
    return cosines.reshape(-1, half), sines.reshape(-1, half)


def filtered_waves(filters: PointFilters, half: int) -> tuple[Float[Array, "p half"], Float[Array, "p half"]]:
    """Each point's filtered cosines and sines."""
    sigma = jax.vmap(lambda point: point(jnp.arange(half, dtype=filters.rate.dtype)))(filters)
    cosines, sines = waves(filters.position, half)
    return sigma * cosines, sigma * sines


def filter_samples(
    filters: PointFilters,
    samples: Complex[Array, "*batch n"],
    frequencies: Float[Array, " n"],
    inverse: Float[Array, "n modes"],
) -> Complex[Array, "*batch p"]:
    """The paper's order of work: filter the samples first, then solve the frame.

    The value at x is Σ_j Σ_l exp(2πilx) Ω⁺[l, j] σ_x(λ_j) y_j, so Ω is still inverted only once.
    """
    sums, differences = (half.T for half in fold(inverse))

    def block(filters: PointFilters) -> Array:
        cosines, sines = waves(filters.position, len(sums))
        sigma = jax.vmap(lambda point: point(frequencies))(filters)
        even, odd = sigma * (cosines @ sums), sigma * (sines @ differences)
        return jnp.moveaxis(times_real(samples, even.T) + 1j * times_real(samples, odd.T), -1, 0)

    return jnp.moveaxis(in_blocks(block, filters, 2 * block_rows(len(frequencies))), 0, -1)


class DenseSeries(eqx.Module):
    """Σ_l σ_x(l) a_l exp(2πilx) at each point x, in blocks of points."""

    filters: PointFilters

    @property
    def status(self) -> Int[Array, ""]:
        """Nothing can go wrong."""
        return jnp.int32(0)

    def __call__(self, coefficients: Complex[Array, "*batch modes"]) -> Complex[Array, "*batch p"]:
        sums, differences = fold(coefficients)

        def block(filters: PointFilters) -> Array:
            cosines, sines = filtered_waves(filters, sums.shape[-1])
            return jnp.moveaxis(times_real(sums, cosines.T) + 1j * times_real(differences, sines.T), -1, 0)

        return jnp.moveaxis(in_blocks(block, self.filters, block_rows(sums.shape[-1])), 0, -1)


class MatrixFreeSeries(eqx.Module):
    """The same in `terms` NUFFTs, for coefficients that vanish above mode `top`.

    Interpolating σ in l² at Chebyshev nodes l_r² separates points from modes:
    σ_x(l) = Σ_r σ_x(l_r) L_r(l²), with L_r the Lagrange polynomials.
    """

    filters: PointFilters
    top: Float[Array, ""]
    terms: int = eqx.field(static=True)

    @property
    def status(self) -> Int[Array, ""]:
        """`NOT_CONVERGED` if the filters are too steep for so few terms."""
        z = jax.lax.stop_gradient(self.filters.rate).max() * self.top**2
        return flag(Status.NOT_CONVERGED, (z > 0) & (_terms_for(z) > self.terms + 1))

    def __call__(self, coefficients: Complex[Array, "*batch modes"]) -> Complex[Array, "*batch p"]:
        filters, terms, top = self.filters, self.terms, jnp.maximum(self.top, 1)
        modes = mode_numbers(coefficients.shape[-1] // 2, top)
        angle = jnp.arccos(jax.lax.stop_gradient(jnp.minimum(2 * (modes / top) ** 2 - 1, 1)))

        def dirichlet(t: Array) -> Array:
            half = jnp.sin(t / 2)
            return jnp.where(abs(half) > 1e-12, jnp.sin((terms - 0.5) * t) / half, 2 * terms - 1)

        @jax.checkpoint
        def term(node: Array) -> Array:
            lagrange = (dirichlet(angle - node) + dirichlet(2 * np.pi - angle - node)) / (2 * terms)
            values = nufft.to_points(-filters.position[:, None], scale_rows(coefficients, lagrange))
            return scale_rows(values, filters(top * jnp.cos(node / 2)))

        nodes = np.pi * (jnp.arange(terms, dtype=top.dtype) + 0.5) / terms
        zero = jnp.zeros_like(coefficients, shape=(*coefficients.shape[:-1], len(filters.position)))
        return jax.lax.scan(lambda total, node: (total + term(node), None), zero, nodes)[0]


def _terms_for(largest_z: Any) -> Any:
    """On [0, Z] the k-th Chebyshev coefficient of any HDAF in z = rate · l² falls like exp(-k²/Z)."""
    return 6 * largest_z**0.5 + 8


def series_terms(alpha: ArrayLike, share: float) -> int:
    """The terms of a matrix-free sum for this α, if the modes reach `share` of the highest frequency."""
    known = concrete(alpha)
    z = _LARGEST_Z if known is None or not np.isfinite(known).all() else float(known.max()) * FAR / 2
    return _TERM_STEP * math.ceil(_terms_for(min(max(z, 0) * share**2, 1e4)) / _TERM_STEP)


def filtered_series(
    filters: PointFilters, top: Float[Array, ""], terms: int
) -> DenseSeries | MatrixFreeSeries:
    """The sum up to mode `top`: by matrices if `terms` is 0."""
    return MatrixFreeSeries(filters, top, terms) if terms else DenseSeries(filters)
