"""Tell the smooth remainder in a residual from its noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ...._base import nufft
from ...._base.numerics import epsilon, power, rounded, safe_divide
from ...stages.profile import interpolate
from ..band import ROUGH_NUFFT, Band
from ..criterion import DECISIVE, FEW, FEWEST, SIGNIFICANT
from ..spectrum import MOST_BINS, NEGLIGIBLE, Bins, Spectrum, falling

_LOUD = 0.25  # among few samples, a residual with this share of the power is likelier signal
_CLUSTERED = 0.6  # over the root of the count: five standard deviations of the unevenness of noise
_LEAST_CLUSTERED = 0.04  # the unevenness that counts, however many the cycles
_UNSEEN_NOISE = 1 / 256  # the noise to assume, over the top bin's level, if no noise floor shows
_WARY = 1.5  # the worth of a sample as evidence against rising noise, a mistake about which loses a wave
_RISE = 3.0  # the factor from which noise counts as rising
_MOST_RIDGE, _SHUT_OUT = (
    4.0,
    1e8,
)  # on the modes just above the remainder's last bin; on all, if there is none


def finest_level(like: Array) -> float:
    """The variance, next to a peak of 1, of the rounding errors in a fit."""
    return epsilon(like) ** 1.7


class Remainder(NamedTuple):
    """What a residual holds."""

    noise: Float[Array, ""]  # the variance to work with
    top_level: Float[Array, ""]  # of the top bin: all that might be noise
    ratios: Float[Array, " bins"]  # of remainder and noise together, to the noise
    last: Int[Array, ""]  # the last bin that stands above the noise, or -1
    rough: Bool[Array, ""]  # the top of the band may be signal, and is kept
    not_white: Bool[Array, ""]  # it surely is not white noise
    localised: Bool[Array, ""]  # it comes from a small part of the domain, or from a few frequencies

    @classmethod
    def none(cls, noise: Float[Array, ""]) -> "Remainder":
        """White noise alone."""
        no = jnp.array(False)
        return cls(noise, noise, jnp.ones(MOST_BINS, noise.dtype), jnp.int32(-1), no, no, no)

    @classmethod
    def of(
        cls,
        band: Band,
        bins: Bins,
        residual: Complex[Array, "1 n"],
        dof: Float[Array, " n"],
        redundancy: Float[Array, ""],
        stated: Float[Array, ""] | None,
    ) -> "Remainder":
        """`stated` is the noise's variance, if the caller knows it."""
        spectrum, floor, top = Spectrum.of(band, bins, residual, dof), finest_level(dof), bins.top
        level = safe_divide(spectrum.totals, spectrum.dof)[top]
        noise = (level if stated is None else stated) + floor
        # Mallows' Cp: a bin is worth keeping if it holds more than twice the noise.
        gains = jnp.cumsum((spectrum.coherent / noise - 2 * spectrum.dof) / bins.density)
        last = jnp.where(gains.max() > 2 * SIGNIFICANT * redundancy, gains.argmax(), -1).astype(jnp.int32)

        white, at_top = (bins.index > jnp.minimum(last, top - 1)) & (dof > 0), (bins.index == top) & (dof > 0)
        localised = _localised(band, residual, white) | peaked(spectrum.powers, at_top, 1 / redundancy)
        # Noise that rises has been evened out, so a top that is far louder than the bins below holds a wave.
        below = white & ~at_top
        localised |= (level * (dof @ below) > _RISE**2 * ((spectrum.powers + floor) @ below)) & (
            dof @ below > FEWEST
        )
        rough = not_white = last >= top
        if stated is None:
            whiteness = _whiteness(band, spectrum.powers, (bins.index > last) * dof) / redundancy
            beyond_half = (last + 1 > 0.5**0.5 * bins.count) | (last >= top)
            not_white = (localised | beyond_half | (whiteness < -DECISIVE)) & (level > floor)
            loud = (band.count < 2 * FEW) & (level * band.count > _LOUD * band.powers(band.samples).sum())
            # Only what is proven to be noise is smoothed away.
            rough = not_white | (((whiteness < DECISIVE) | loud) & (level > floor))
            noise = jnp.where(rough, _UNSEEN_NOISE * level + floor, noise)
        last = jnp.where(rough, MOST_BINS - 1, last)
        ratios = rounded(jnp.clip(spectrum.levels / noise, 2, 1 / floor))
        ratios = jnp.where(jnp.arange(MOST_BINS) <= last, ratios, 1)
        return cls(noise, level, ratios, last, rough, not_white, localised)

    def modes(self, band: Band, bins: Bins) -> Int[Array, ""]:
        """Its highest mode, at the middle of the bin after its last; 0 if there is none."""
        share = jnp.where(
            self.last >= bins.top, 1, ((self.last.astype(band.m.dtype) + 1.5) / bins.count) ** 2
        )
        return jnp.where(self.last < 0, 0, jnp.minimum(jnp.ceil(share * band.m), band.count // 2)).astype(int)

    def ridge(self, bins: Bins) -> Float[Array, " bins"]:
        """Its Wiener filter, as a profile for `Hybrid`. With no remainder it shuts out even the mode 0."""
        places = (jnp.arange(MOST_BINS, dtype=self.noise.dtype) + 0.5) / MOST_BINS * bins.count - 0.5
        least = jnp.where(self.last < 0, _SHUT_OUT**-2, _MOST_RIDGE**-2)
        return jax.lax.rsqrt(jnp.maximum(interpolate(self.ratios, places) - 1, least))


def rising_noise(
    band: Band, bins: Bins, residual: Complex[Array, "1 n"], dof: Float[Array, " n"], redundancy: Array
) -> Float[Array, " n"]:
    """The noise's variance at each sample over its least, if it rises with frequency; else all 1.

    Noise that falls with frequency needs no such step: it is weighted as a remainder is.
    """
    index, floor = jnp.arange(MOST_BINS), finest_level(dof)
    counts, totals = bins.sums(dof, band.powers(residual) * (dof > 0))
    levels = safe_divide(totals, counts)
    quietest = jnp.where(counts > 1, levels * (1 + _RISE / jnp.sqrt(counts + 1)), jnp.inf).argmin()
    totals, counts = (jnp.where(index >= quietest, v, 0) for v in (totals, counts))
    rising = (falling(totals[::-1], counts[::-1])[::-1] + floor)[jnp.clip(index, quietest, bins.top)]
    odds = counts @ jnp.log((safe_divide(totals.sum(), counts.sum()) + floor) / rising) / redundancy
    variances = bins.at_samples(rising / rising[0])
    whitened = residual * jax.lax.rsqrt(variances)[None]
    # A fast wave is louder than the frequencies below it too, but does not fill its bins as noise does.
    loudest = (rising[bins.index] ** 2 >= rising[0] * rising[-1]) & (dof > 0)
    rises = (
        (odds > 2 * DECISIVE)
        & (rising[-1] > _RISE * rising[0])
        & (rising[-1] > max(epsilon(levels), NEGLIGIBLE**2))
        & ~_localised(band, whitened, loudest)
        & ~peaked(band.powers(whitened), loudest, _WARY)
    )
    return jnp.where(rises, rounded(variances, 2), 1)


def _localised(band: Band, residual: Complex[Array, "1 n"], among: Bool[Array, " n"]) -> Bool[Array, ""]:
    """Whether these samples come from a small part of the domain."""
    size = len(among)
    sides = jnp.stack([among & (band.frequencies > 0), among & (band.frequencies < 0)])
    whitened = jnp.where(sides, residual * jnp.sqrt(band.weights)[None], 0)
    image = power(nufft.to_grid(-band.frequencies[:, None] / size, whitened, (size,), ROUGH_NUFFT))
    cycles = among.sum(dtype=band.m.dtype) * jnp.minimum(2 * band.m / band.count, 1)
    return _uneven(safe_divide(image, image.mean(axis=1, keepdims=True)), cycles)


def peaked(powers: Float[Array, " n"], among: Bool[Array, " n"], worth: Array | float) -> Bool[Array, ""]:
    """Whether a few of these samples hold most of their power. Each is `worth` so many independent ones."""
    count = among.sum(dtype=powers.dtype)
    return _uneven(safe_divide(count * among * powers, among @ powers), worth * count)


def _uneven(shares: Float[Array, "..."], independent: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether powers, each over their mean, differ more than the exponential ones of noise do."""
    unevenness = 0.5 - safe_divide(-jnp.expm1(-shares).sum(), shares.sum())  # 0 for noise, ½ for one peak
    return (unevenness > jnp.maximum(_CLUSTERED / jnp.sqrt(independent), _LEAST_CLUSTERED)) & shares.any()


def _whiteness(band: Band, powers: Float[Array, " n"], dof: Float[Array, " n"]) -> Float[Array, ""]:
    """The log odds that these samples are white noise, and not the tail, like 1/λ, of an edge."""
    tail, powers = 1 + band.frequencies**2, powers * (dof > 0)
    ratio = jnp.where(powers.sum() > 0, safe_divide(powers @ tail, powers.sum()), 1)
    return dof.sum() * jnp.log(ratio) - dof @ jnp.log(tail)
