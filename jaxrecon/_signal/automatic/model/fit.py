"""At fixed weights: choose each piece's degree and the features to keep, and find the step of the edges."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...._base.batching import first_that_fits
from ...._base.linalg import substitute, triangle
from ...._base.numerics import epsilon, leverage, power, rescaled, turn
from ...stages.polynomial import Basis
from ..band import Band
from ..criterion import DECISIVE, TERM_PENALTY, Columns, Criterion, Solution, prune
from ..spectrum import LEAST_DOF
from .remainder import finest_level

_SIZES = 72, 160  # the columns that most noisy signals need, and most clean ones
_COLUMNS_PER_SAMPLE = 0.7  # the rest gauge the noise


class PiecewiseFit(NamedTuple):
    """The polynomials and features that the criterion chose."""

    degrees: Int[Array, " pieces"]
    features: Bool[Array, " f"]
    coefficients: Complex[Array, "pieces+f degrees"]  # for each piece, and then for each feature
    residual: Complex[Array, "1 n"]
    dof: Float[Array, " n"]  # the share of each sample's noise that is left in it
    error: Float[Array, ""]  # posterior mean square before pruning, for noise of variance 1; 0 for steps
    shifts: Float[Array, " e"]  # of the edges; 0 unless that would take away most of the misfit


class _Offer(NamedTuple):
    """The terms to choose from, of which the offered ones come first."""

    matrix: Complex[Array, "k n"]
    offered: Bool[Array, " k"]
    damping: Float[Array, " k"]
    columns: Columns


class _Terms(NamedTuple):
    kept: Bool[Array, " k"]
    coefficients: Complex[Array, " k"]
    variances: Float[Array, " k"]  # before pruning


class _Pruned(NamedTuple):
    terms: _Terms
    residual: Complex[Array, "1 n"]
    leverage: Float[Array, " n"]
    unexplained: Complex[Array, "e+1 e+1"]  # the R of what the columns leave of the masses and the samples


def fit_pieces(
    band: Band,
    weights: Float[Array, " n"],
    basis: Basis,
    damping: Float[Array, " k"],
    criterion: Criterion,
    stated: Float[Array, ""] | float,
) -> PiecewiseFit:
    """`damping` is each column's ridge, and `stated` the variance that the noise is known to have."""
    pieces, count = basis.pieces, len(basis.used)
    offered = basis.used & ((jnp.arange(count) < _COLUMNS_PER_SAMPLE * band.count) | (basis.degree == 0))
    columns = Columns(basis.piece, basis.degree, jnp.full(count, TERM_PENALTY, weights.dtype))
    least = finest_level(weights) * weights.sum() + stated * criterion.redundancy * criterion.dof(
        offered.sum()
    )
    masses = turn(-jnp.outer(pieces.edges, band.frequencies))
    transforms = basis.leading_transforms(band.frequencies)

    def pruned(size: int) -> _Pruned:
        offer = _Offer(transforms(size), *jax.tree.map(lambda a: a[:size], (offered, damping, columns)))
        fit = _pruned(band, weights, offer, masses, criterion, least)
        return fit._replace(terms=jax.tree.map(lambda a: jnp.pad(a, (0, count - size)), fit.terms))

    sizes = [size for size in _SIZES if 3 * size <= 2 * count]
    fit = first_that_fits(pruned, [*sizes, count], lambda size: ~offered[size:].any())

    kept, coefficients, variances = fit.terms
    rows = len(pieces) + len(basis.features)
    degrees = jnp.full(rows, -1).at[basis.piece].max(jnp.where(kept, basis.degree, -1))
    table = jnp.zeros((rows, basis.highest + 1), masses.dtype).at[basis.piece, basis.degree].add(coefficients)
    norms = (
        (basis.piece < len(pieces))
        * pieces.widths[basis.piece]
        / (2 * basis.degree + 1).astype(weights.dtype)
    )
    # Every Legendre polynomial is 1 at its right end, and ±1 at its left.
    signs = jnp.asarray((-1) ** np.arange(basis.highest + 1), weights.dtype)
    jumps = table[1 : len(pieces)] @ signs - table[: len(pieces) - 1].sum(axis=1)
    jumps *= (pieces.widths[1:] > 0) & (pieces.widths[:-1] > 0)
    misfit = power(fit.residual[0]) @ weights + least
    return PiecewiseFit(
        degrees[: len(pieces)],
        degrees[len(pieces) :] == 0,
        table,
        fit.residual,
        jnp.maximum(1 - weights * fit.leverage, LEAST_DOF),
        variances @ norms * (degrees.max() > 0),
        _shifts(fit.unexplained, jumps, band.m, misfit, criterion.dof(kept.sum())),
    )


def _pruned(
    band: Band,
    weights: Float[Array, " n"],
    offer: _Offer,
    masses: Complex[Array, "e n"],
    criterion: Criterion,
    least_misfit: Float[Array, ""],
) -> _Pruned:
    """By QR, since high degrees under steep weights are beyond the normal equations."""
    matrix, offered, damping, columns = offer
    size, rest = len(matrix), len(masses) + 1
    # A ridge at rounding level keeps the fit finite whatever the rank.
    ridges = damping + 4 * epsilon(weights) * jnp.sqrt(power(matrix) @ weights + epsilon(weights))

    def solved(
        rows: Complex[Array, "n k+e+1"], used: Bool[Array, " k"], ridges: Array
    ) -> tuple[Array, Solution]:
        """The R of the used columns, the masses and the samples; and the fit that it holds."""
        ridge_rows = jnp.diag(jnp.pad(jnp.where(used, ridges, 1), (0, rest))).astype(rows.dtype)
        r = triangle(
            jnp.concatenate([rows * jnp.pad(used, (0, rest), constant_values=True)[None], ridge_rows])
        )
        root = substitute(r[:size, :size], jnp.eye(size, dtype=r.dtype), "upper").T * used[:, None]
        misfit = jnp.maximum(power(r[size:, -1]).sum(), least_misfit)
        return r, Solution((root @ r[:size, -1])[None], root, misfit, used)

    whitened = rescaled(jnp.concatenate([matrix, masses, band.samples]), jnp.sqrt(weights)[None])
    r, whole = solved(whitened.T, offered, ridges)
    kept = prune(whole, columns, criterion)
    r, fit = solved(r, kept, 0 * ridges)  # the first R holds the ridges, and is all that the samples say
    return _Pruned(
        _Terms(kept, fit.coefficients[0], power(whole.root).sum(axis=1)),
        band.samples - fit.coefficients @ matrix,
        leverage(matrix, fit.root),
        r[size:, size:],
    )


def _shifts(
    unexplained: Complex[Array, "e+1 e+1"],
    jumps: Complex[Array, " e"],
    m: Float[Array, ""],
    misfit: Float[Array, ""],
    dof: Float[Array, ""],
) -> Float[Array, " e"]:
    """The Gauss-Newton step of the edges. A jump J that lies δ further on leaves a point mass -Jδ."""
    if not len(jumps):
        return jumps.real
    radians = 2 * np.pi * m  # at the top of the band, per unit of shift
    columns = unexplained * jnp.append(-jumps / radians, 1)[None]
    # A step of one radian is thought as likely as the noise, which holds a kink in place.
    damping = jnp.sqrt(misfit / dof) * jnp.eye(len(jumps), len(columns), dtype=m.dtype)
    r = triangle(jnp.concatenate([columns.real, columns.imag, damping]))
    steps, share = substitute(r[:-1, :-1], r[:-1, -1], "upper"), (r[:-1, -1] ** 2).sum() / misfit
    gain = -dof * jnp.log(jnp.maximum(1 - share, epsilon(m)))
    decisive = (share > 1 / 2) & (gain > DECISIVE * (jumps != 0).sum(dtype=m.dtype))
    return jnp.where(decisive, steps / jnp.maximum(abs(steps).max(), 1) / radians, 0)
