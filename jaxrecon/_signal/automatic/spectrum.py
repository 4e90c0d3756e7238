"""The power spectrum of what a fit leaves: a smooth remainder, which falls with frequency, plus noise.

Weighting the samples by its inverse whitens them. The gain of an absent term is then a chi-squared variable.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..._base.numerics import epsilon, power, safe_divide
from ..stages.profile import interpolate
from .band import Band

MOST_BINS, _FEWEST_BINS = 48, 4
LEAST_DOF = 0.1  # of one sample, lest one that is fitted exactly claim that there is no noise
NEGLIGIBLE = 5e-5  # next to the signal, the rms of a misfit that calls for no remedy and no warning
_TOP_SHARE, _TOP_COUNT = 1 / 6, 16  # of the samples, that the last bin needs to gauge the noise
_CORRELATED = 0.5  # cycles within which samples see nearly the same remainder


def rounding_level(like: Array) -> float:
    """The variance, next to a peak of 1, below which structure is put down to how samples are computed."""
    return epsilon(like) ** 1.5


class Bins(eqx.Module):
    """About √N bins of |λ|, narrow at low frequencies, where spectra change fastest."""

    index: Int[Array, " n"]
    place: Float[Array, " n"]  # the same as a real number, for interpolation
    count: Float[Array, ""]
    top: Int[Array, ""]  # the last one, which takes in those above it
    cluster: Int[Array, " n"]  # samples that see the same remainder share a number
    density: Float[Array, " bins"]  # how many do so, on average

    def __init__(self, band: Band):
        kept = band.kept.astype(band.m.dtype)
        self.count = jnp.clip(jnp.floor(jnp.sqrt(band.count)), _FEWEST_BINS, MOST_BINS)
        place = jnp.sqrt(abs(band.relative)) * self.count
        index = jnp.minimum(place, self.count - 1).astype(int)
        enough = jnp.maximum(_TOP_SHARE * band.count, jnp.minimum(_TOP_COUNT, band.count / 2))
        self.top = (jnp.cumsum(jax.ops.segment_sum(kept, index, MOST_BINS)[::-1]) >= enough).sum() - 1
        self.index, self.place = jnp.minimum(index, self.top), place - 0.5
        cluster = jnp.round(band.frequencies / _CORRELATED)
        self.cluster = jnp.cumsum(cluster != jnp.roll(cluster, 1)) % len(cluster)
        self.density = jnp.maximum(safe_divide(*self.sums(kept * self.shared(kept), kept)), 1)

    def sums(self, *values: Float[Array, " n"]) -> Float[Array, "values bins"]:
        """The totals in each bin."""
        return jax.ops.segment_sum(jnp.stack(values, axis=1), self.index, MOST_BINS).T

    def shared(self, values: Array) -> Array:
        """For each sample, the total over its cluster."""
        return jax.ops.segment_sum(values, self.cluster, len(self.cluster))[self.cluster]

    def at_samples(self, levels: Float[Array, " bins"]) -> Float[Array, " n"]:
        """Positive levels, interpolated."""
        return interpolate(levels, self.place)


class Spectrum(NamedTuple):
    """Of a residual."""

    powers: Float[Array, " n"]
    dof: Float[Array, " bins"]
    totals: Float[Array, " bins"]  # of the powers
    coherent: Float[Array, " bins"]  # the same, but larger where close samples share their residual
    levels: Float[Array, " bins"]  # the falling spectrum that fits those best

    @classmethod
    def of(
        cls, band: Band, bins: Bins, residual: Complex[Array, "channels n"], dof: Float[Array, " n"]
    ) -> "Spectrum":
        """`dof` is the share of each sample's noise that the fit is expected to leave; 0 leaves it out."""
        weights, powers = band.weights * (dof > 0), band.powers(residual) * (dof > 0)
        # Averaging close samples reduces noise, but not a remainder, which thus counts once per sample.
        averaged = safe_divide(
            power(bins.shared((residual * weights[None]).T)).mean(axis=1), bins.shared(weights)
        )
        counts, totals, coherent = bins.sums(dof, powers, averaged * (dof > 0))
        coherent = jnp.maximum(coherent, totals)
        return cls(powers, counts, totals, coherent, falling(coherent, counts))


def falling(totals: Float[Array, " k"], counts: Float[Array, " k"]) -> Float[Array, " k"]:
    """The falling sequence nearest to totals/counts: isotonic regression, by its min-max formula."""
    index = jnp.arange(len(totals))
    later = index[None, :] >= index[:, None]
    # Entry (i, j) is the sum from i to j. Differences of one running sum would lose the small ones.
    total, count = (later[None] * jnp.stack([totals, counts])[:, None]) @ later.astype(totals.dtype)
    highest = jax.lax.cummax(safe_divide(total, count), axis=1, reverse=True)
    return jnp.where(later & (count[:, -1:] > 0), highest, highest.max()).min(axis=0)
