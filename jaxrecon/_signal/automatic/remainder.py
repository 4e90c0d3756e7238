"""Tell the smooth remainder in a residual from its noise."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._base import nufft
from ..._base.numerics import epsilon, power, rounded, safe_divide
from .band import Band
from .criterion import TERM_PRICE
from .spectrum import SHELVES, Shelves, Spectrum, falling

_DECISIVE = 6.0  # the log odds that noise needs before it is smoothed away
_FEW, _LOUD = 64, 0.25  # among so few samples, a residual with this share of the power is likelier signal
_UPPER = 0.5  # of the band. A remainder that reaches above this leaves too little in which to see noise
_COHERENT = 3.0  # close samples whose mean has so many times the power that noise would give it
_CLUSTERED, _LEAST_CLUSTERED = 0.6, 0.04  # five standard deviations of `_unevenness`, and a floor
_LOOSER = 1.5  # for single samples, among which uneven weights and a fit leave their mark
_UNSEEN_NOISE = 1 / 256  # is taken to be this share of the top shelf, so that all of that is kept
_RISE, _RISE_ODDS = 3.0, 12.0  # the factor and the log odds from which noise counts as rising


def finest_level(like: Array) -> float:
    """The variance, next to a peak of 1, of the rounding errors in a fit."""
    return epsilon(like) ** 1.7


class Remainder(eqx.Module):
    """What a residual holds."""

    variance: Float[Array, ""]  # of the noise to work with
    level: Float[Array, ""]  # of the top shelf: all that might be noise
    ratios: Float[Array, " shelves"]  # of remainder and noise together, to the noise
    last: Int[Array, ""]  # the last shelf that stands above the noise, or -1
    rough: Bool[Array, ""]  # the top of the band may be signal, and is kept
    misfit: Bool[Array, ""]  # it surely is not white noise
    localised: Bool[Array, ""]  # it comes from a small part of the domain

    @classmethod
    def none(cls, variance: Float[Array, ""]) -> "Remainder":
        """White noise alone."""
        no = jnp.array(False)
        return cls(variance, variance, jnp.ones(SHELVES, variance.dtype), jnp.int32(-1), no, no, no)

    @classmethod
    def of(
        cls,
        band: Band,
        shelves: Shelves,
        residual: Complex[Array, "1 n"],
        freedom: Float[Array, " n"],
        copies: Float[Array, ""],
        stated: Float[Array, ""] | None,
    ) -> "Remainder":
        """`stated` is the noise's variance, if the caller knows it."""
        spectrum, floor, top = Spectrum(band, shelves, residual, freedom), finest_level(freedom), shelves.top
        level = safe_divide(spectrum.totals, spectrum.counts)[top]
        variance = (level if stated is None else stated) + floor
        # Mallows' Cp: a shelf is worth keeping if it holds more than twice the noise.
        gains = jnp.cumsum((spectrum.coherent / variance - 2 * spectrum.counts) / shelves.density)
        last = jnp.where(gains.max() > 2 * TERM_PRICE * copies, gains.argmax(), -1).astype(jnp.int32)

        local = localised(band, residual, (shelves.index == top) & (freedom > 0))
        whiteness = _whiteness(band, spectrum.powers, (shelves.index > last) * freedom) / copies
        if stated is None:
            misfit = (
                local | (last + 1 > _UPPER**0.5 * shelves.count) | (last >= top) | (whiteness < -_DECISIVE)
            )
            misfit = (misfit | (spectrum.coherent[top] > _COHERENT * spectrum.totals[top])) & (level > floor)
            loud = (band.count < _FEW) & (level * band.count > _LOUD * band.powers(band.samples).sum())
            rough = misfit | (((whiteness < _DECISIVE) | loud) & (level > floor))
            variance = jnp.where(rough, _UNSEEN_NOISE * level + floor, variance)
        else:
            rough = misfit = last >= top
        last = jnp.where(rough, SHELVES - 1, last)
        ratios = rounded(jnp.clip(spectrum.levels / variance, 2, 1 / floor))
        return cls(
            variance, level, jnp.where(jnp.arange(SHELVES) <= last, ratios, 1), last, rough, misfit, local
        )


def rising_noise(
    band: Band, residual: Complex[Array, "1 n"], freedom: Float[Array, " n"], copies: Array
) -> Float[Array, " n"]:
    """The noise's variance at each sample over its least, if it rises with frequency; else all 1.

    Noise that falls with frequency needs no such step: it is weighted as a remainder is.
    """
    shelves, index = Shelves(band), jnp.arange(SHELVES)
    spectrum = Spectrum(band, shelves, residual, freedom)
    levels = safe_divide(spectrum.totals, spectrum.counts)
    quietest = jnp.where(
        spectrum.counts > 1, levels * (1 + _RISE / jnp.sqrt(spectrum.counts + 1)), jnp.inf
    ).argmin()
    totals, counts = (jnp.where(index >= quietest, v, 0) for v in (spectrum.totals, spectrum.counts))
    rising = falling(totals[::-1], counts[::-1])[::-1] + finest_level(levels)
    rising = rising[jnp.clip(index, quietest, shelves.top)]
    odds = (
        counts @ jnp.log((safe_divide(totals.sum(), counts.sum()) + finest_level(levels)) / rising) / copies
    )
    # What peaks lower down, or comes from one place, is signal.
    highest = jnp.where(index >= quietest, levels, 0).max() < _RISE * levels[shelves.top]
    noise = highest & ~localised(band, residual, (shelves.index == shelves.top) & (freedom > 0))
    rises = noise & (odds > _RISE_ODDS) & (rising[-1] > _RISE * rising[0]) & (rising[-1] > epsilon(levels))
    return jnp.where(rises, rounded(shelves.at_samples(rising / rising[0]), 2), 1)


def localised(band: Band, residual: Complex[Array, "1 n"], among: Bool[Array, " n"]) -> Bool[Array, ""]:
    """Whether these samples come from a small part of the domain, or only a few of them are large."""
    size, count = len(among), among.sum(dtype=band.m.dtype)
    sides = jnp.stack([among & (band.frequencies > 0), among & (band.frequencies < 0)])
    whitened = jnp.where(sides, residual * jnp.sqrt(band.weights)[None], 0)
    image, powers = (
        power(nufft.to_grid(-band.frequencies[:, None] / size, whitened, (size,), 1e-3)),
        power(whitened).sum(axis=0),
    )
    cycles = count * jnp.minimum(2 * band.m / band.count, 1)
    limit = jnp.maximum(_CLUSTERED / jnp.sqrt(cycles), _LEAST_CLUSTERED)
    return ((_unevenness(image, size) > limit) | (_unevenness(powers, count) > _LOOSER * limit)) & (
        powers.sum() > 0
    )


def _unevenness(powers: Float[Array, "*rows k"], count: Array | int) -> Float[Array, ""]:
    """0 give or take 0.11/√count for the powers of noise, which are exponential; ½ for a single peak."""
    shares = safe_divide(powers, powers.sum(axis=-1, keepdims=True)) * count
    return 0.5 - safe_divide(-jnp.expm1(-shares).sum(), shares.sum())


def _whiteness(band: Band, powers: Float[Array, " n"], freedom: Float[Array, " n"]) -> Float[Array, ""]:
    """The log odds that these samples are white noise, and not the tail, like 1/λ, of an edge."""
    tail, powers = 1 + band.frequencies**2, powers * (freedom > 0)
    ratio = jnp.where(powers.sum() > 0, safe_divide(powers @ tail, powers.sum()), 1)
    return freedom.sum() * jnp.log(ratio) - freedom @ jnp.log(tail)
