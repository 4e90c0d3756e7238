"""Tell the detail that the polynomials leave from the noise, band by band.

The top of the band, which the frame does not use, shows the noise. A lower band that clearly holds more has
detail, and the paper's stages pass it on with the gain of a Wiener filter. Everything is for one signal.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..._base.numerics import epsilon, power, safe_divide, safe_sqrt, smoothstep
from .prior import Rows

BANDS = 16
DETAIL = 1e-3  # of a mode, over the signal's size: what to expect where the samples are not asked
_TOP = 0.75  # of m, above which samples show the noise however many modes there are
_DOUBTFUL, _SURE = 2.0, 3.0  # standard deviations by which a band stands out, between which detail fades in
_CHANCE, _COHERENT = 5.0, 8.0  # likewise, for a squared correlation times its samples. Noise gives 1


def hats(frequencies: Float[Array, " n"], m: Float[Array, ""], bands: int) -> Float[Array, "bands n"]:
    """The share of each frequency in each band. Band b of B peaks at m ((b + ½)/B)², as in a profile."""
    place = jnp.clip(safe_sqrt(abs(frequencies) / m) * bands - 0.5, 0, bands - 1)
    return jnp.maximum(1 - abs(place[None] - jnp.arange(bands, dtype=m.dtype)[:, None]), 0)


def detail_at(
    variances: Float[ArrayLike, "*bands"], frequencies: Float[Array, " n"], m: Float[Array, ""]
) -> Float[Array, " n"]:
    """From one variance, or one for each band."""
    variances = jnp.atleast_1d(variances)
    return variances @ hats(frequencies, m, len(variances))


class Spectrum(eqx.Module):
    """The sums over a residual that tell detail from noise."""

    rows: Rows
    members: Float[Array, "bands+2 n"]  # of each band; then all that lies above them; then the top
    leverage: Float[Array, "k bands+2"]
    neighbours: Array  # the samples that are taken, by frequency

    def __init__(
        self, rows: Rows, in_band: Float[Array, " n"], n: Float[Array, ""], leverage: Float[Array, "k n"]
    ):
        sampling, reach = rows.sampling, abs(rows.sampling.frequencies)
        kept = sampling.weights > 0
        top = smoothstep(reach - jnp.minimum(n + 1, _TOP * sampling.m))
        bands = hats(sampling.frequencies, sampling.m, BANDS) * in_band[None]
        self.rows, self.members = rows, jnp.concatenate([bands, (1 - in_band)[None], top[None]]) * kept[None]
        self.leverage = leverage @ self.members.T
        taken = jnp.where(kept[: len(rows.frequencies)], rows.frequencies, jnp.inf)
        self.neighbours = jnp.argsort(jax.lax.stop_gradient(taken))

    def __call__(
        self, residual: Inexact[Array, " n"], gains: Float[Array, " k"], seen: Float[ArrayLike, ""] = 0.0
    ) -> tuple[Float[Array, ""], Float[Array, " bands"]]:
        """The variance of the noise, and that of each band's detail, after a fit with these gains.

        `seen` says, from 0 to 1, how strong a detail has shown already. Beside it, more is no surprise.
        """
        weights, floor = self.rows.sampling.weights, epsilon(gains) ** 2
        dof = jnp.maximum(self.members.sum(axis=1) - gains @ self.leverage, epsilon(gains))
        totals = self.members @ (weights * power(residual))
        totals = totals.at[BANDS:].multiply(1 - self._coherence(residual)) + floor * dof
        levels, independent = totals / dof, self.rows.share * dof
        # The logarithm of a mean of so many powers has about the inverse of their number for its variance.
        excess = jnp.log(levels[:BANDS] / levels[-1]) * jax.lax.rsqrt(
            1 / independent[:BANDS] + 1 / independent[-1]
        )
        sure = smoothstep((excess - (1 - seen) * _DOUBTFUL) / (_SURE - _DOUBTFUL))
        quiet = jnp.append(1 - sure, 1)
        noise = quiet @ totals[:-1] / (quiet @ dof[:-1])
        # A weight says how noisy a sample is, and not how much detail it holds.
        mean_weights = safe_divide(self.members[:BANDS] @ weights, self.members[:BANDS].sum(axis=1))
        return noise, sure * safe_divide(jnp.maximum(levels[:BANDS] - noise, 0), mean_weights)

    def _coherence(self, residual: Inexact[Array, " n"]) -> Float[Array, ""]:
        """The share of the top of the band that is no noise, since neighbouring samples agree on it."""
        count = len(self.neighbours)
        among = (self.members[-1, :count] > 0.5)[self.neighbours]
        values = (self.rows.taken(residual) * safe_sqrt(self.rows.sampling.weights[:count]))[self.neighbours]
        values = safe_divide(values * among, jax.lax.stop_gradient(abs(values * among).max()))
        # A chirp comes from other places on the two sides of the band, so each side is summed on its own.
        pairs, above = values[1:] * values[:-1].conj(), self.rows.frequencies[self.neighbours][1:] > 0
        agreement = safe_sqrt(power((pairs * above).sum())) + safe_sqrt(power((pairs * ~above).sum()))
        correlation = safe_divide(agreement, power(values).sum())
        shown = correlation**2 * among.sum(dtype=correlation.dtype) / 2
        return correlation * smoothstep((shown - _CHANCE) / (_COHERENT - _CHANCE))
