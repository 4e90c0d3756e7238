"""Divide one signal into polynomials, features, a smooth remainder and noise.

Each round chooses the degrees by the criterion, moves the edges if that explains most of the misfit, and
weights the samples by the spectrum of what is left.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...._base.numerics import epsilon, power, rounded
from ...._base.status import Status
from ...problem.layout import Pieces
from ...stages.features import Features
from ...stages.polynomial import Basis, PolynomialSize, stable_degrees
from ..band import Band
from ..criterion import FEW, Criterion
from ..outliers import OutlierTest
from ..search.found import Found
from ..spectrum import NEGLIGIBLE, Spectrum
from .fit import PiecewiseFit, fit_pieces
from .remainder import Remainder, finest_level

_T = TypeVar("_T")
_MOST_ROUNDS = 12  # one or two is usual
_SETTLED = 1.5  # octaves by which the spectrum and the noise's rms may change in the last round
_QUIETER = 64.0  # a residual whose power falls by this factor in a round is still being explained
_WITH_GAPS, _WITH_FEW = 0.25, 0.5  # factors on the size to expect: what the samples leave open is kept small
_DIGITS, _DEGREES_PER_DIGIT = 3.0, 1.2  # each further digit in the samples makes higher degrees stable
_FIRST_CYCLES, _SPARE_DEGREES = 4.0, 2  # what the first round allows for, beyond the degrees that nodes show
_NEARLY_EXACT, _LAST_DEGREES = 1e-8, 4  # a residual, next to a peak of 1, that so many more degrees take away
_ONE_SIDED_SHRINKAGE = 1e-3  # the least beside a remainder, which cannot undo a swing on the unseen side
# The rounds go through these stages. One that moves the edges is repeated.
_LOW_DEGREES, _ALL_DEGREES, _REWEIGHTED, _FALLBACK = range(4)


class Model(NamedTuple):
    """What the rounds hand on. Sizes are in the units of the band's samples."""

    shifts: Float[Array, " e"]  # of the edges, from where the search left them
    fit: PiecewiseFit
    remainder: Remainder
    bad: Bool[Array, " n"]
    amplitude: Float[Array, ""]  # the size to expect of a piece
    shrinkage: Float[Array, ""]  # for `Hybrid`
    complete: Bool[
        Array, ""
    ]  # there is no remainder, and the coefficients are those that `Hybrid` would find
    explained: Bool[Array, ""]  # some round has left a negligible misfit


class _State(NamedTuple):
    model: Model
    given_up: Model  # the last one before the fallback
    stage: Int[Array, ""]
    rounds: Int[Array, ""]
    done: Bool[Array, ""]


def fit_model(
    band: Band,
    found: Found,
    pieces: Pieces,
    features: Features,
    stated: Float[Array, ""] | None,
    size: PolynomialSize,
    movable: bool,
) -> Model:
    """`stated` is the noise's variance, if the caller knows it. Not differentiable."""
    band, found, pieces, features, stated = jax.lax.stop_gradient((band, found, pieces, features, stated))
    bins, outliers, floor = found.bins, OutlierTest(band), finest_level(band.m)
    search_noise = Spectrum.of(band, bins, found.residual, found.dof).levels[-1] + floor
    suspects, edge_degrees = band.high & (found.weights == 0), found.degrees(pieces)
    amplitude, stable = _amplitude(band, ~suspects, found), _stable(pieces, band, search_noise, size)
    noise, one_sided = search_noise if stated is None else stated + floor, found.sampling.one_sided

    def next_round(state: _State) -> _State:
        old, stage = state.model, state.stage
        # What low degrees or misplaced edges leave need be no remainder, so the first stages assume none.
        white = Remainder.none(
            jnp.where(old.shifts.any(), jnp.minimum(noise, old.remainder.top_level + floor), noise)
        )
        assumed = _either(stage < _REWEIGHTED, white, old.remainder)
        weights = band.weights * ~old.bad / bins.at_samples(assumed.ratios)
        moved = Pieces.between(jnp.sort(jnp.clip(pieces.edges + old.shifts, -0.5, 0.5)))
        basis = Basis(
            moved, jnp.minimum(_offered(state, edge_degrees, stable, pieces, band), stable), size, features
        )
        expected = amplitude * _prior_scale(found, stage == _FALLBACK)
        shrinkage = rounded(jnp.sqrt(assumed.noise) / expected)
        criterion = Criterion((weights > 0).sum(dtype=band.m.dtype), found.redundancy, 1)
        damping = basis.damping(shrinkage, one_sided)
        fit = fit_pieces(band, weights, basis, damping, criterion, 0.0 if stated is None else stated)

        bad, moves = outliers(fit.residual), movable & fit.shifts.any() & (state.rounds < _MOST_ROUNDS - 1)
        remainder = Remainder.of(
            band, bins, fit.residual, fit.dof * (band.kept & ~bad), found.redundancy, stated
        )
        misfit, signal = (band.powers(rows) @ ~bad for rows in (fit.residual, band.samples))
        explained = old.explained | (misfit <= NEGLIGIBLE**2 * signal)

        steady = (bad == old.bad).all() & ~moves
        falling = remainder.top_level < old.remainder.top_level / _QUIETER
        # Of a one-sided band any remainder counts, since polynomials that chase it swing on the other side.
        unresolved = jnp.where(one_sided, remainder.last >= 0, remainder.rough & ~explained)
        falls_back = (stage == _REWEIGHTED) & steady & unresolved & ~falling
        change = jnp.append(remainder.ratios / assumed.ratios, jnp.sqrt(remainder.noise / assumed.noise))
        done = steady & ~falls_back & (abs(jnp.log2(change)).max() < _SETTLED)

        least = _ONE_SIDED_SHRINKAGE * (one_sided & (remainder.last >= 0))
        called_for = rounded(jnp.maximum(jnp.sqrt(remainder.noise) / expected, least))
        complete = done & (remainder.last < 0) & (assumed.last < 0) & ~bad.any()
        shrinkage = jnp.where(complete, shrinkage, called_for)
        model = Model(
            old.shifts + moves * fit.shifts, fit, remainder, bad, expected, shrinkage, complete, explained
        )
        given_up = _either(stage < _FALLBACK, model, state.given_up)
        stage += ((stage < _REWEIGHTED) & ~moves) | falls_back
        return _State(model, given_up, stage, state.rounds + 1, done)

    no, still = jnp.array(False), 0 * pieces.edges
    table = jnp.zeros((len(pieces) + len(features), size.degree + 1), band.samples.dtype)
    blank = PiecewiseFit(
        edge_degrees.astype(int), features.used, table, band.samples, band.weights, amplitude, still
    )
    first = Model(still, blank, Remainder.none(noise), suspects, amplitude, amplitude, no, no)
    start = _State(first, first, jnp.int32(_LOW_DEGREES), jnp.int32(0), no)
    low, high, *_ = jax.lax.while_loop(lambda s: ~s.done & (s.rounds < _MOST_ROUNDS), next_round, start)
    # High degrees that explain far more of the top of the band were right after all.
    return _either((_QUIETER * high.remainder.top_level < low.remainder.top_level) & ~one_sided, high, low)


def _either(condition: Bool[Array, ""], first: _T, second: _T) -> _T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _offered(
    state: _State,
    edge_degrees: Int[Array, " pieces"],
    stable: Int[Array, " pieces"],
    pieces: Pieces,
    band: Band,
) -> Int[Array, " pieces"]:
    """The highest degrees of this round. `edge_degrees` are those that the nodes call for."""
    fit, first, last = state.model.fit, pieces.breaks[:-1] == -0.5, pieces.breaks[1:] == 0.5
    # A wave of λ cycles needs a degree of about πλ times the width.
    low = edge_degrees + _SPARE_DEGREES + (np.pi * _FIRST_CYCLES * pieces.widths).astype(int)
    # A domain that is too wide is likely to be empty beyond the outermost edges.
    low = jnp.where(band.too_wide & (first ^ last), -1, low)
    # If polynomials do not explain the signal, a high degree would only spread the misfit.
    fallback = jnp.where(band.too_wide & (first | last), -1, edge_degrees)
    nearly_exact = abs(fit.residual[0] * band.kept).max() < _NEARLY_EXACT
    higher = jnp.where(nearly_exact, fit.degrees + _LAST_DEGREES, stable)
    return jnp.where(state.stage == _LOW_DEGREES, low, jnp.where(state.stage == _FALLBACK, fallback, higher))


def _stable(
    pieces: Pieces, band: Band, noise: Float[Array, ""], size: PolynomialSize
) -> Int[Array, " pieces"]:
    """The highest degrees that samples with this noise determine."""
    digits = jnp.maximum(-jnp.log10(noise) / 2 - _DIGITS, 0)
    degrees = stable_degrees(pieces, band.m, size.degree) + (_DEGREES_PER_DIGIT * digits).astype(int)
    return jnp.where(pieces.widths > 0, jnp.minimum(degrees, size.degree), -1)


def _amplitude(band: Band, good: Bool[Array, " n"], found: Found) -> Float[Array, ""]:
    """The size to expect of a piece: the signal's rms or, as the band may have a hole, its largest jump."""
    spacing = jnp.minimum(band.spacing, 1)
    mean_square = power(band.samples[0]) @ (good & band.kept) * spacing
    return jnp.sqrt(jnp.maximum(mean_square, power(found.jumps).max()) + epsilon(spacing))


def _prior_scale(found: Found, fallback: Bool[Array, ""]) -> Float[Array, ""]:
    """Half of a band still tells good polynomials from each other, which a narrow prior would only bias."""
    gaps = found.sampling.gaps | found.sampling.status & Status.WIDE_GAPS.value
    open_gaps = (gaps != 0) & (fallback | (gaps != Status.ONE_SIDED.value))
    few = found.independent < FEW
    return jnp.where(open_gaps, _WITH_GAPS, jnp.where(few, _WITH_FEW, 1)).astype(found.independent.dtype)
