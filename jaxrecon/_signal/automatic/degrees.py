"""Choose the degree of each piece, and the features to keep, at fixed weights."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._base.batching import first_that_fits
from ..._base.numerics import epsilon, leverage, power, safe_divide, turn
from ..problem.layout import Pieces
from ..stages.features import Features
from ..stages.polynomial import Basis, PolynomialSize
from .band import Band
from .criterion import TERM_PRICE, Columns, Evidence, prune
from .remainder import finest_level
from .squares import Squares

_DEGREE_PRICE = 2.1  # the mean squared error is least at 2, for a term that was not picked for its fit
_LEAST_PRICE = 0.5  # of a term that the samples say nothing about
_FILL = 0.7  # columns per sample: the rest gauge the noise
_LEAST_FREEDOM = 0.05  # keeps a sample that is fitted exactly from claiming that there is no noise


class _Shape(NamedTuple):
    polynomials: PolynomialSize
    features: int
    masses: bool  # whether there are columns for the edges' small shifts


# Enough for a noisy signal with few edges, or with more; for most clean ones; and for all degrees in noise.
_SMALL = (
    _Shape(PolynomialSize(20, 44), 2, masses=False),
    _Shape(PolynomialSize(20, 72), 6, masses=False),
    _Shape(PolynomialSize(32, 144), 4, masses=True),
    _Shape(PolynomialSize(40, 200), 6, masses=False),
)


class Offer(eqx.Module):
    """What the criterion may choose from."""

    pieces: Pieces
    degrees: Int[Array, " pieces"]  # the highest
    features: Features
    shrinkage: Float[Array, ""]
    one_sided: Bool[Array, ""]  # see `Basis.damping`
    slack: Float[Array, ""]  # the size to expect of a point mass that stands for an edge's small shift


class Choice(eqx.Module):
    """What it chose."""

    degrees: Int[Array, " pieces"]
    features: Bool[Array, " f"]
    residual: Complex[Array, "1 n"]
    freedom: Float[Array, " n"]
    spread: Float[Array, ""]  # the polynomials' mean squared error, for noise of variance 1
    masses: Complex[Array, " e"]  # at the edges
    coefficients: Complex[Array, "pieces+f degrees"]  # for each piece, and then for each feature
    precise: Bool[Array, ""]  # they are those that a fit of the chosen terms alone would give


def choose_degrees(
    band: Band,
    weights: Float[Array, " n"],
    offer: Offer,
    evidence: Evidence,
    least_misfit: Array,
    size: PolynomialSize,
) -> Choice:
    """`least_misfit` is what the noise is known to leave of each sample."""
    features, largest = offer.features.used.sum(), _Shape(size, len(offer.features), masses=True)
    columns = jnp.minimum((offer.degrees + 1).sum(), _FILL * band.count)
    shapes = [shape for shape in _SMALL if 3 * shape.polynomials.columns <= 2 * size.columns]

    def fits(shape: _Shape) -> Bool[Array, ""]:
        return (
            (offer.degrees.max() <= shape.polynomials.degree)
            & (columns <= shape.polynomials.columns)
            & (features <= shape.features)
            & (shape.masses | (offer.slack == 0))
        )

    def choose(shape: _Shape) -> Choice:
        basis = Basis(offer.pieces, offer.degrees, shape.polynomials, offer.features.leading(shape.features))
        return _choose(band, weights, basis, offer, evidence, least_misfit, shape.masses, size.degree)

    return first_that_fits(choose, [*shapes, largest], fits)


def _choose(
    band: Band,
    weights: Float[Array, " n"],
    basis: Basis,
    offer: Offer,
    evidence: Evidence,
    least_misfit: Array,
    masses: bool,
    highest: int,
) -> Choice:
    pieces, count, dtype = offer.pieces, len(basis.used), weights.dtype
    polynomial = basis.piece < len(pieces)
    used = basis.used & ((jnp.arange(count) < _FILL * band.count) | (basis.degree == 0))
    shifts = (offer.slack > 0) & (pieces.widths[1:] > 0) & (pieces.widths[:-1] > 0)
    shifts, edges = (values if masses else values[:0] for values in (shifts, pieces.edges))
    matrix = jnp.concatenate([basis.transforms(band.frequencies), turn(-jnp.outer(edges, band.frequencies))])
    damping = jnp.append(
        basis.damping(offer.shrinkage, offer.one_sided), shifts * safe_divide(offer.shrinkage, offer.slack)
    )
    offered = jnp.append(used, shifts)
    matrix = matrix * offered[:, None]
    # A ridge at rounding level keeps the fit finite whatever the rank.
    ridges = (damping + 4 * epsilon(weights) * jnp.sqrt(power(matrix) @ weights + epsilon(weights))) ** 2
    whole, sound = Squares(matrix, offered, weights, ridges).solve(band.samples)
    least = finest_level(weights) * weights.sum() + least_misfit * evidence.copies * evidence.freedom(
        offered.sum()
    )
    whole = eqx.tree_at(lambda solution: solution.misfit, whole, jnp.maximum(whole.misfit, least))

    # A term that the samples leave almost as open as it was costs little (the Occam factor).
    narrowing = -jnp.log(jnp.maximum(power(whole.root).sum(axis=1) * damping**2, epsilon(weights)))[:count]
    price = jnp.minimum(_DEGREE_PRICE, _LEAST_PRICE + narrowing / evidence.copies)
    price = jnp.where(basis.degree > 0, price, TERM_PRICE)
    # What makes nodes cheap among few samples makes degrees dear: both compete for the same freedom.
    # Their jumps, though, have been paid for, and there is too little evidence to pay a second time.
    price = jnp.where(
        (basis.degree == 0) & (evidence.leniency < 1), _LEAST_PRICE, price.astype(dtype) / evidence.leniency
    )
    # The shifts are free, and each is a group of its own.
    group, padding = jnp.append(basis.piece, -1 - jnp.arange(len(shifts))), (0, len(shifts))
    columns = Columns(group, jnp.pad(basis.degree, padding), jnp.pad(price, padding))
    fit = prune(whole, columns, evidence, highest_first=True)

    table = jnp.full(len(pieces) + len(offer.features), -1)
    table = table.at[basis.piece].max(jnp.where(fit.kept[:count], basis.degree, -1))
    coefficients = jnp.zeros((len(table), highest + 1), matrix.dtype)
    mean_squares = polynomial * pieces.widths[basis.piece] / (2 * basis.degree + 1).astype(dtype)
    return Choice(
        table[: len(pieces)],
        table[len(pieces) :] == 0,
        band.samples - fit.coefficients @ matrix,
        jnp.maximum(1 - weights * leverage(matrix, fit.root), _LEAST_FREEDOM),
        power(whole.root[:count]).sum(axis=1) @ mean_squares * (table.max() > 0),
        jnp.pad(fit.coefficients[0, count:], (0, len(pieces) - 1 - len(edges))),
        coefficients.at[basis.piece, basis.degree].add((fit.coefficients[0] * fit.kept)[:count]),
        sound & (offer.slack == 0),
    )
