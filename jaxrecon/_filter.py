"""Stage 2, the adaptive filter: each point gets the HDAF that suits its distance from an edge.

At d cells from an edge the filter has γ² = αd and order p = κd. It is flat over more of the band
as d grows, while its mollifier stays clear of the edge.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from . import _nufft
from ._frame import mode_numbers
from ._hdaf import transfer
from ._numerics import in_blocks, on_parts, scale_rows, softmin, turn
from ._problem import Pieces, Points

# Beyond this many cells the default filter has nothing more to gain, and a higher order only costs.
FAR = 24.0
_BLOCK_ENTRIES = 1 << 21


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
    return PointFilters(
        points.position, order if smooth else jnp.floor(order), alpha[points.piece] * cells / (2 * m**2)
    )


def fold(coefficients: Inexact[Array, "*batch modes"]) -> Inexact[Array, "*batch modes"]:
    """Pair the modes ±l: n + 1 sums, then n differences.

    Σ a_l exp(2πilx) = Σ sum_l cos 2πlx + i Σ difference_l sin 2πlx, which halves the work.
    """
    n = coefficients.shape[-1] // 2
    up, down = coefficients[..., n + 1 :], coefficients[..., :n][..., ::-1]
    return jnp.concatenate([coefficients[..., n : n + 1], up + down, up - down], axis=-1)


def waves(position: Float[Array, "*p"], n: int) -> Complex[Array, "*p n+1"]:
    """exp(2πilx) for l = 0, …, n, from 2√n sines and cosines: they cost more than all else."""
    side = math.isqrt(n) + 1
    cycles = jnp.tensordot(position, jnp.arange(side, dtype=position.dtype), axes=0)
    fine, coarse = jax.lax.optimization_barrier((turn(cycles), turn(side * cycles)))
    return (coarse[..., :, None] * fine[..., None, :]).reshape(*position.shape, -1)[..., : n + 1]


def filtered_waves(filters: PointFilters, n: int) -> Float[Array, "p modes"]:
    """Each point's filtered cosines and sines, in the order of `fold`."""
    modes = mode_numbers(n, filters.position)[n:]
    filtered = jax.vmap(lambda point: point(modes))(filters) * waves(filters.position, n)
    return jnp.concatenate([filtered.real, filtered.imag[:, 1:]], axis=1)


def filter_series(
    filters: PointFilters, coefficients: Complex[Array, "*batch modes"]
) -> Complex[Array, "*batch p"]:
    """Σ_l σ_x(l) a_l exp(2πilx) at each point x."""
    n = coefficients.shape[-1] // 2
    folded = scale_rows(fold(coefficients), jnp.where(jnp.arange(2 * n + 1) > n, 1j, 1))

    def block(filters: PointFilters) -> Array:
        rows = filtered_waves(filters, n)
        return jnp.moveaxis(on_parts(lambda a: jnp.einsum("...l,pl->...p", a, rows), folded), -1, 0)

    return jnp.moveaxis(in_blocks(block, filters, max(1, _BLOCK_ENTRIES // (n + 1))), 0, -1)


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


def sample_filters(
    filters: PointFilters, frequencies: Float[Array, " n"], inverse: Float[Array, "n modes"]
) -> Complex[Array, "p n"]:
    """The paper's order of work, as a matrix: filter the samples first, then solve the frame.

    Row x is Σ_l exp(2πilx) Ω⁺[l, j] σ_x(λ_j), so the frame is still inverted only once.
    """
    n = inverse.shape[1] // 2
    folded, phases = fold(inverse), waves(filters.position, n)
    sums = jax.lax.complex(phases.real @ folded[:, : n + 1].T, phases.imag[:, 1:] @ folded[:, n + 1 :].T)
    return jax.vmap(lambda point: point(frequencies))(filters) * sums
