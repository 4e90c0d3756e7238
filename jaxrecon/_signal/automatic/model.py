"""Divide one signal into polynomials, features, remainder and noise, given its nodes.

Each round chooses the degrees by the criterion, then weighs the samples by what those leave.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._base.numerics import epsilon, power, rounded, safe_divide
from ..._base.status import Status
from ..problem.layout import Pieces
from ..stages.features import Features
from ..stages.polynomial import PolynomialSize, stable_degrees
from ..stages.profile import interpolate
from .band import Band
from .criterion import Evidence
from .degrees import Choice, Offer, choose_degrees
from .edges import Found
from .outliers import outliers
from .remainder import Remainder, finest_level
from .spectrum import SHELVES, Shelves, Spectrum
from .standing import either
from .weighting import FEW

_ROUNDS = 10  # at most; one or two is usual
_SETTLED = 1.5  # octaves by which the spectrum may change in the last round
_QUIETER = 64  # and the factor by which the noise may fall
_WITH_GAPS, _WITH_FEW = 0.25, 0.5  # factors on the size to expect: what the samples leave open is kept small
_MANY, _WITH_MANY = 128.0, 2.0  # so many samples with no gap leave little open, and the factor grows to this
_FEWEST = 10.0  # samples, with which so narrow a prior would leave no piece at all
_DIGITS, _DEGREES_PER_DIGIT = 3.0, 1.2  # each further digit in the samples makes higher degrees stable
_SLOW, _SLOW_SHARE = 4.5, 1 / 8  # cycles, and share of the band, within which polynomials hide a bad sample
_ABOVE_NOISE = 3.0  # a shelf of so many times the noise holds something smooth
_LIKELY_CYCLES = 4.0  # beyond these, the first round leaves it to the second
_SHOWN, _MARGIN = 0.7, 2.0  # and it adds this share of the degree that the nodes show, and so many more
_NEARLY_EXACT, _FURTHER = 1e-8, 4  # a misfit, next to a peak of 1, that so many more degrees take away
_SLACK = 1e-6  # cells by which the search may misplace an edge in exact samples
_UNSEEN_TWIN = 4e-6  # of the remainder's peak power: the finest that polynomials follow a one-sided band
_DAMPEST = 4.0  # the ridge on the modes just above the remainder's last shelf


class Model(eqx.Module):
    """Where the rounds stand. Sizes are in the units of the band's samples."""

    choice: Choice
    remainder: Remainder
    bad: Bool[Array, " n"]
    amplitude: Float[Array, ""]
    shrinkage: Float[Array, ""]  # for `Hybrid`
    final: Bool[Array, ""]  # the choice's coefficients are those that `Hybrid` would find
    modest: Bool[Array, ""]  # the signal is rough, where a high degree would only spread the misfit
    least: Float[Array, ""]  # the lowest power that any round has left of the good samples
    rounds: Int[Array, ""]
    done: Bool[Array, ""]

    def modes(self, band: Band) -> Float[Array, ""]:
        """The highest mode of the remainder; 0 if there is none."""
        shelves, last = Shelves(band), self.remainder.last
        share = jnp.where(last >= shelves.top, 1, ((last.astype(band.m.dtype) + 1.5) / shelves.count) ** 2)
        return jnp.where(last < 0, 0, jnp.minimum(jnp.ceil(share * band.m), band.count // 2))

    def ridge(self, band: Band) -> Float[Array, " shelves"]:
        """The Wiener filter, as a profile for `Hybrid`. Without a remainder it shuts out even the mode 0."""
        places = (jnp.arange(SHELVES, dtype=band.m.dtype) + 0.5) / SHELVES * Shelves(band).count - 0.5
        least = jnp.where(self.remainder.last < 0, 1e-16, _DAMPEST**-2)
        return jax.lax.rsqrt(jnp.maximum(interpolate(self.remainder.ratios, places) - 1, least))


def fit_model(
    band: Band,
    found: Found,
    pieces: Pieces,
    features: Features,
    stated: Float[Array, ""] | None,
    size: PolynomialSize,
) -> Model:
    """`stated` is the noise's variance, if the caller knows it. Not differentiable."""
    band, found, pieces, features, stated = jax.lax.stop_gradient((band, found, pieces, features, stated))
    shelves, searched = Shelves(band), found.state.now
    levels = Spectrum(
        band, shelves, searched.outcome.residual, searched.outcome.freedom
    ).levels + finest_level(band.m)
    suspects = band.high & (searched.weighting.weights == 0)
    modest, likely, highest = _degrees_on_offer(band, shelves, levels, found.degrees(pieces), pieces, size)
    amplitude = _amplitude(band, ~suspects, searched.outcome.findings.jump)
    for_smooth, for_rough = (amplitude * factor for factor in _wariness(found))
    # Where the samples are exact, the search's expansion is not, and the polynomials place the edges better.
    slack = (levels[-1] < epsilon(band.m)) * found.nodes.free.any() * _SLACK / band.m
    white = Remainder.none(levels[-1] if stated is None else stated + finest_level(band.m))
    slow = band.kept & (abs(band.frequencies) < jnp.minimum(_SLOW, _SLOW_SHARE * band.m))

    def next_round(old: Model) -> Model:
        # If the likely degrees leave more than noise, start afresh with all, and without the slow samples.
        # If they leave next to nothing, a few more will do.
        second, close = old.rounds == 1, abs(old.choice.residual * band.kept[None]).max() < _NEARLY_EXACT
        assumed, left_out = either(second, white, old.remainder), old.bad | (second & ~close & slow)
        weights = band.weights * ~left_out / shelves.at_samples(assumed.ratios)
        further = jnp.where(close, jnp.minimum(old.choice.degrees + _FURTHER, highest), highest)
        degrees = jnp.where(old.modest, modest, jnp.where(old.rounds > 0, further, likely))
        expected = jnp.where(old.modest, for_rough, for_smooth)
        offer = Offer(
            pieces, degrees, features, _shrinkage(assumed, expected), found.sampling.one_sided, slack
        )
        count = jnp.where(old.modest, searched.weighting.independent, (weights > 0).sum(dtype=band.m.dtype))
        known = 0 * count if stated is None else stated
        choice = choose_degrees(band, weights, offer, Evidence(count, found.state.copies, 1), known, size)

        bad = outliers(band, choice.residual)
        freedom = choice.freedom * (band.kept & ~bad)
        remainder = Remainder.of(band, shelves, choice.residual, freedom, found.state.copies, stated)
        steady = (
            (old.rounds > 1) & (bad == old.bad).all() & (remainder.level > old.remainder.level / _QUIETER)
        )
        rough = old.modest | (remainder.rough & steady)
        done = (
            (bad == left_out).all()
            & (rough == old.modest)
            & (remainder.variance > assumed.variance / _QUIETER)
        )
        done &= abs(jnp.log2(remainder.ratios / assumed.ratios)).max() < _SETTLED
        least = jnp.minimum(old.least, band.powers(choice.residual) @ ~bad)
        shrinkage = _shrinkage(remainder, expected / _restraint(remainder, found.sampling.one_sided))
        # If the first round finds white noise about as loud as it assumed, its fit stands.
        final = choice.precise & (old.rounds == 0) & (remainder.last < 0) & ~(bad | left_out).any()
        final &= abs(jnp.log2(shrinkage / offer.shrinkage)) < _SETTLED
        shrinkage = jnp.where(final, offer.shrinkage, shrinkage)
        return Model(choice, remainder, bad, expected, shrinkage, final, rough, least, old.rounds + 1, done)

    no, masses = jnp.array(False), pieces.edges.astype(band.samples.dtype)
    coefficients = jnp.zeros((len(pieces) + len(features), size.degree + 1), masses.dtype)
    blank = Choice(likely, features.used, band.samples, band.weights, amplitude, masses, coefficients, no)
    endless = jnp.full_like(amplitude, jnp.inf)
    first = Model(blank, white, suspects, amplitude, amplitude, no, no, endless, jnp.int32(0), no)
    return jax.lax.while_loop(lambda model: ~model.done & (model.rounds < _ROUNDS), next_round, first)


def _wariness(found: Found) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The factors on the size to expect: if polynomials explain the signal, and if it is rough.

    Half of a band still tells good polynomials from each other, which a narrow prior would only bias.
    """
    sampling, independent = found.sampling, found.state.now.weighting.independent
    gaps = sampling.gaps | sampling.status & Status.WIDE_GAPS.value
    plenty = jnp.clip(jnp.sqrt(independent / _MANY) * (gaps == 0), 1, _WITH_MANY)
    otherwise = jnp.where((independent < FEW) & (independent > _FEWEST), _WITH_FEW, plenty)
    for_rough = jnp.where(gaps != 0, _WITH_GAPS, otherwise)
    return jnp.where(gaps == Status.ONE_SIDED.value, otherwise, for_rough), for_rough


def _shrinkage(remainder: Remainder, amplitude: Float[Array, ""]) -> Float[Array, ""]:
    return rounded(jnp.sqrt(remainder.variance) / amplitude)


def _restraint(remainder: Remainder, one_sided: Bool[Array, ""]) -> Float[Array, ""]:
    """How much narrower the pieces' prior must be, for a remainder of which only one side is seen.

    Polynomials that match the faintest jumps can swing widely, and such a remainder undoes only half of that.
    """
    return jnp.sqrt(jnp.maximum(_UNSEEN_TWIN * remainder.ratios.max() * one_sided, 1))


def _degrees_on_offer(
    band: Band,
    shelves: Shelves,
    levels: Float[Array, " shelves"],
    shown: Int[Array, " pieces"],
    pieces: Pieces,
    size: PolynomialSize,
) -> list[Int[Array, " pieces"]]:
    """The highest degrees: for a rough signal, for the first round, and for the later ones."""
    digits = jnp.maximum(-jnp.log10(levels[-1]) / 2 - _DIGITS, 0)
    highest = stable_degrees(pieces, band.m, size.degree) + (_DEGREES_PER_DIGIT * digits).astype(int)
    highest = jnp.where(pieces.widths > 0, jnp.minimum(highest, size.degree), -1)
    # A wave of λ cycles needs a degree of about πλ times the width.
    smooth = band.m * ((levels > _ABOVE_NOISE * levels[-1]).sum(dtype=levels.dtype) / shelves.count) ** 2
    waves = np.pi * (jnp.minimum(smooth, _LIKELY_CYCLES) + 1) * pieces.widths
    likely = jnp.maximum(shown, waves + _SHOWN * shown) + _MARGIN
    # A domain that is too wide is likely to be empty beyond the outermost edges.
    outermost = (pieces.breaks[:-1] == -0.5) ^ (pieces.breaks[1:] == 0.5)
    likely = jnp.where(band.too_wide & outermost, -1, likely)
    return [jnp.minimum(degrees, highest).astype(int) for degrees in (shown, likely, highest)]


def _amplitude(band: Band, good: Bool[Array, " n"], jumps: Complex[Array, "nodes 1"]) -> Float[Array, ""]:
    """The size to expect of a piece: the signal's rms or, as the band may have a hole, its largest jump."""
    spacing = jnp.minimum(safe_divide(jnp.ptp(band.frequencies), band.count), 1)
    mean_square = power(band.samples[0]) @ (good & band.kept) * spacing
    return jnp.sqrt(jnp.maximum(mean_square, power(jumps).max()) + epsilon(spacing))
