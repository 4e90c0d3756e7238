"""The variance of what a fit leaves over, as a function of frequency.

It is a smooth remainder, whose spectrum falls with frequency, plus noise. Weighting the samples by
its inverse makes the gain of any term a chi-squared variable if that term is absent.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..._base.numerics import epsilon, power, rounded, safe_divide
from ..stages.profile import interpolate
from .band import Band, around

SHELVES = 48  # at most
_FEWEST = 4
_TOP_SHARE, _TOP_COUNT = 1 / 6, 16  # of the samples, that the last shelf needs to gauge the noise
_COHERENT = 0.5  # cycles within which samples see nearly the same remainder
_PEAK_REACH = 2  # samples on each side, over which a peak in the spectrum is averaged
_PEAK_CHANCE = 2.5  # noise makes that mean so many times too high at one sample in 200
_OVERSTATEMENT = 1.2  # a remainder is not really random, so chance levels understate what it can mimic


def rounding_level(like: Array) -> float:
    """The variance, next to a peak of 1, below which structure is put down to how samples are computed."""
    return epsilon(like) ** 1.5


class Shelves(eqx.Module):
    """About √N stretches of |λ|, narrow at low frequencies, where spectra change fastest."""

    index: Int[Array, " n"]
    place: Float[Array, " n"]  # the same as a real number, for interpolation
    count: Float[Array, ""]
    top: Int[Array, ""]  # the last one, which takes in those above it
    cell: Int[Array, " n"]  # samples that see the same remainder share a number
    density: Float[Array, " shelves"]  # how many do so, on average

    def __init__(self, band: Band):
        self.count = jnp.clip(jnp.floor(jnp.sqrt(band.count)), _FEWEST, SHELVES)
        place = jnp.sqrt(abs(band.relative)) * self.count
        index = jnp.minimum(place, self.count - 1).astype(int)
        counts = jax.ops.segment_sum(band.kept.astype(place.dtype), index, SHELVES)
        enough = jnp.maximum(_TOP_SHARE * band.count, jnp.minimum(_TOP_COUNT, band.count / 2))
        self.top = (jnp.cumsum(counts[::-1]) >= enough).sum() - 1
        self.index, self.place = jnp.minimum(index, self.top), place - 0.5
        cell = jnp.round(band.frequencies / _COHERENT)
        self.cell = jnp.cumsum(cell != jnp.roll(cell, 1)) % len(cell)
        sharing = jax.ops.segment_sum(band.kept.astype(place.dtype), self.cell, len(cell))[self.cell]
        self.density = jnp.maximum(
            safe_divide(self.sums(sharing * band.kept), self.sums(band.kept + 0 * place)), 1
        )

    def sums(self, values: Float[Array, " n"]) -> Float[Array, " shelves"]:
        """The total on each shelf."""
        return jax.ops.segment_sum(values, self.index, SHELVES)

    def at_samples(self, levels: Float[Array, " shelves"]) -> Float[Array, " n"]:
        """Positive levels, interpolated."""
        return interpolate(levels, self.place)


class Spectrum(eqx.Module):
    """What a residual shows. Each total is over a shelf."""

    powers: Float[Array, " n"]
    freedom: Float[Array, " n"]  # the share of each sample's variance that the fit is expected to leave
    counts: Float[Array, " shelves"]
    totals: Float[Array, " shelves"]
    coherent: Float[Array, " shelves"]  # larger than `totals` where close samples share their residual

    def __init__(
        self,
        band: Band,
        shelves: Shelves,
        residual: Complex[Array, "channels n"],
        freedom: Float[Array, " n"],
    ):
        weights, cell = band.weights * (freedom > 0), shelves.cell
        self.powers, self.freedom = band.powers(residual) * (freedom > 0), freedom
        # Averaging close samples reduces noise, but not a remainder, which thus counts once per sample.
        sums = jax.ops.segment_sum((residual * weights[None]).T, cell, len(cell))
        shared = safe_divide(power(sums).mean(axis=1), jax.ops.segment_sum(weights, cell, len(cell)))
        self.counts, self.totals = shelves.sums(freedom), shelves.sums(self.powers)
        self.coherent = jnp.maximum(shelves.sums(shared[cell] * (freedom > 0)), self.totals)

    @property
    def levels(self) -> Float[Array, " shelves"]:
        """The falling spectrum that fits best."""
        return falling(self.coherent, self.counts)

    def independent(self, shelves: Shelves) -> Float[Array, ""]:
        """How many independent samples these are worth."""
        shares = jnp.where(self.coherent > 0, safe_divide(self.totals, self.coherent), 1)
        return shares[shelves.index] @ (self.freedom > 0).astype(shares.dtype)

    def variance(self, shelves: Shelves, floor: float) -> Float[Array, " n"]:
        """What to weight each sample by: the falling spectrum, or a peak that stands above it."""
        levels = self.levels + floor
        peaks = safe_divide(*(around(v, _PEAK_REACH).sum(axis=1) for v in (self.powers, self.freedom)))
        lowest = levels[-1]
        shape = jnp.maximum(shelves.at_samples(rounded(levels / lowest)), peaks / (_PEAK_CHANCE * lowest))
        return rounded(lowest) * jnp.minimum(rounded(shape**_OVERSTATEMENT, 2), 1 / floor)


def falling(totals: Float[Array, " k"], counts: Float[Array, " k"]) -> Float[Array, " k"]:
    """The falling sequence nearest to totals/counts: isotonic regression, by its min-max formula."""
    index = jnp.arange(len(totals))
    later = index[None, :] >= index[:, None]
    # Entry (i, j) is the sum from i to j. Differences of one running sum would lose the small ones.
    total, count = ((later * v[None, :]) @ later.astype(v.dtype) for v in (totals, counts))
    highest = jax.lax.cummax(safe_divide(total, count), axis=1, reverse=True)
    return jnp.where(later & (count[:, -1:] > 0), highest, highest.max()).min(axis=0)
