"""What a fit leaves over, as a function of frequency, and what counts as more than chance.

Edge finding and `Auto` share one model: the samples are a few explicit terms, plus a smooth
remainder whose spectrum falls with frequency, plus white noise. Weighting the samples by the
inverse of that spectrum makes every gain in the fit a chi-squared variable if the term is absent.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base.numerics import safe_divide
from .._problem.sampling import Sampling


class Bands(eqx.Module):
    """About √N bands of |λ|, narrow at low frequencies, where spectra change fastest."""

    index: Int[Array, " n"]
    top: Int[Array, ""]  # the last band, widened to hold enough samples to gauge the noise
    density: Float[Array, " bands"]  # samples per unit of frequency, or 1 if they are sparser
    size: int = eqx.field(static=True)

    def __init__(self, sampling: Sampling):
        self.size = min(max(math.isqrt(len(sampling.frequencies)), 4), 48)
        index = (jnp.sqrt(abs(sampling.frequencies) / sampling.m) * self.size).astype(int)
        index = jnp.minimum(index, self.size - 1)
        counts = jax.ops.segment_sum((sampling.weights > 0).astype(sampling.m.dtype), index, self.size)
        enough = jnp.maximum(sampling.count / 6, jnp.minimum(16, sampling.count / 2))
        self.top = (jnp.cumsum(counts[::-1]) >= enough).sum() - 1
        self.index = jnp.minimum(index, self.top)
        widths = 2 * sampling.m * (2 * jnp.arange(self.size, dtype=counts.dtype) + 1) / self.size**2
        self.density = jnp.maximum(counts / (widths + 1), 1)

    def sums(self, values: Float[Array, " n"]) -> Float[Array, " bands"]:
        """The total of each band."""
        return jax.ops.segment_sum(values, self.index, self.size)

    def spectrum(self, powers: Float[Array, " n"], freedom: Float[Array, " n"]) -> Float[Array, " bands"]:
        """The falling spectrum that fits `powers` best: isotonic regression, by its min-max formula.

        `freedom` is the share of each sample's power that the fit is expected to leave.
        """
        bands = jnp.arange(self.size)
        later = bands[None, :] >= bands[:, None]
        total, count = (jnp.where(later, self.sums(v)[None, :], 0).cumsum(axis=1) for v in (powers, freedom))
        highest = jax.lax.cummax(safe_divide(total, count), axis=1, reverse=True)
        usable = later & (count[:, -1:] > 0)
        return jnp.where(usable, highest, highest.max()).min(axis=0)

    def correlated(self, spectrum: Float[Array, " bands"]) -> Float[Array, " bands"]:
        """The variance to weight by, given a spectrum in units of the noise.

        Samples less than 1 apart see the same remainder, so averaging them does not reduce it.
        """
        return 1 + jnp.maximum(spectrum - 1, 0) * self.density


def settle(old: Float[Array, "*shape"], new: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`new` rounded to a power of 2, or `old` if that is nearly as close.

    Steps make iterations end, and make what is chosen locally constant in the samples, so that
    derivatives taken with the choice held fixed are the true ones.
    """
    return jnp.where(abs(jnp.log2(new / old)) < 0.9, old, jnp.exp2(jnp.round(jnp.log2(new))))


def chance_level(terms: int, probability: float) -> float:
    """The gain that `terms` complex terms exceed with this probability when there is only noise."""
    from scipy.special import gammainccinv

    return float(gammainccinv(terms, probability))
