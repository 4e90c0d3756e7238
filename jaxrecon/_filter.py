"""Stage 2, the adaptive filter: each point gets the HDAF that suits its distance from an edge.

At d cells from an edge the filter has γ² = αd and order p = κd. It is flat over more of the band
as d grows, while its mollifier stays clear of the edge.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from . import _nufft
from ._frame import mode_numbers
from ._hdaf import transfer
from ._numerics import block_rows, in_blocks, scale_rows, softmin, times_real, turn
from ._problem import Pieces, Points

# Beyond this many cells the default filter has nothing more to gain, and a higher order only costs.
FAR = 24.0
_STRIDE = 16


class PointFilters(eqx.Module):
    """One filter per point: σ(λ) = `transfer`(order, rate · λ²)."""

    position: Float[Array, "*p"]
    order: Float[Array, "*p"]
    rate: Float[Array, "*p"]

    def __call__(self, frequencies: Float[Array, " n"]) -> Float[Array, " n"]:
        """The filter of a single point."""
        return transfer(self.order, self.rate * frequencies**2)


def adapt(
    pieces: Pieces,
    points: Points,
    m: Float[Array, ""],
    alpha: Float[Array, " pieces"],
    kappa: Float[Array, " pieces"],
    *,
    smooth: bool,
    capped: bool,
) -> PointFilters:
    """Choose each point's filter. Without `smooth`, the order is rounded down, as in the paper."""
    # Rounding can put a point a hair outside its piece. At exactly 0 the slope is the inner one.
    left, right = (jnp.where(d >= 0, d * m, 0) for d in pieces.distances(points))
    cells = softmin(left, right) if smooth else jnp.minimum(left, right)
    if capped:
        cells = softmin(cells, jnp.full_like(cells, FAR))
    order = kappa[points.piece] * cells
    order = order if smooth else jnp.floor(order + 1e-10)  # an exact 3 must not be rounded to 2
    return PointFilters(points.position, order, alpha[points.piece] * cells / (2 * m**2))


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
    """cos 2πlx and sin 2πlx for 0 ≤ l < half, by the addition theorem: each sine is costly."""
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


def filter_series(
    filters: PointFilters, coefficients: Complex[Array, "*batch modes"]
) -> Complex[Array, "*batch p"]:
    """Σ_l σ_x(l) a_l exp(2πilx) at each point x."""
    sums, differences = fold(coefficients)

    def block(filters: PointFilters) -> Array:
        cosines, sines = filtered_waves(filters, sums.shape[-1])
        return jnp.moveaxis(times_real(sums, cosines.T) + 1j * times_real(differences, sines.T), -1, 0)

    return jnp.moveaxis(in_blocks(block, filters, block_rows(sums.shape[-1])), 0, -1)


def expansion_terms(largest_z: Float[Array, ""] | float) -> Float[Array, ""] | float:
    """How many terms `filter_series_matrix_free` needs for z = rate · l² up to `largest_z`.

    On [0, Z] the k-th Chebyshev coefficient of any HDAF falls like exp(-k²/Z).
    """
    return 6 * largest_z**0.5 + 8


def filter_series_matrix_free(
    filters: PointFilters, coefficients: Complex[Array, "*batch modes"], top: Float[Array, ""], terms: int
) -> Complex[Array, "*batch p"]:
    """`filter_series` in `terms` NUFFTs, for coefficients that vanish above mode `top`.

    Interpolating σ in l² at Chebyshev nodes l_r² separates points from modes:
    σ_x(l) = Σ_r σ_x(l_r) L_r(l²), with L_r the Lagrange polynomials.
    """
    top = jnp.maximum(top, 1)
    modes = mode_numbers(coefficients.shape[-1] // 2, top)
    angle = jnp.arccos(jax.lax.stop_gradient(jnp.minimum(2 * (modes / top) ** 2 - 1, 1)))

    def dirichlet(t: Array) -> Array:
        half = jnp.sin(t / 2)
        return jnp.where(abs(half) > 1e-12, jnp.sin((terms - 0.5) * t) / half, 2 * terms - 1)

    @jax.checkpoint
    def term(node: Array) -> Array:
        lagrange = (dirichlet(angle - node) + dirichlet(2 * np.pi - angle - node)) / (2 * terms)
        values = _nufft.to_points(filters.position, scale_rows(coefficients, lagrange))
        return scale_rows(values, filters(top * jnp.cos(node / 2)))

    nodes = np.pi * (jnp.arange(terms, dtype=top.dtype) + 0.5) / terms
    zero = jnp.zeros_like(coefficients, shape=(*coefficients.shape[:-1], len(filters.position)))
    return jax.lax.scan(lambda total, node: (total + term(node), None), zero, nodes)[0]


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
