"""The samples as the automatic path sees them: by frequency, around their carrier, with a peak of 1."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, Shaped

from ..._base.numerics import epsilon, power, rounded, safe_divide, turn
from ..._base.status import Status
from ..problem.sampling import Sampling
from .criterion import DECISIVE

ROUGH_NUFFT = 1e-3  # the tolerance of transforms that only look for peaks
# The cycles per domain below which an expansion in 1/λ says nothing. A narrow band cannot spare so many.
_LOWEST, _LOWEST_IF_NARROW, _NARROW = 1.4, 0.4, 10


class Band(eqx.Module):
    """Signals that share their frequencies and their edges. Dropped samples come last."""

    frequencies: Float[Array, " n"]
    weights: Float[Array, " n"]
    kept: Bool[Array, " n"]  # the samples that count
    samples: Complex[Array, "channels n"]
    m: Float[Array, ""]
    scales: Float[Array, " channels"]  # what each channel was divided by
    order: Int[Array, " n"]  # each sample's index in the `Sampling`
    origin: Int[Array, " n"]  # and among the caller's, which a mirror image shares
    lattice: Bool[Array, ""]  # the frequencies lie on a grid of spacing 1
    too_wide: Bool[Array, ""]  # the domain is, for the gaps between the frequencies

    def __init__(self, sampling: Sampling, samples: Complex[Array, "channels n"]):
        kept = sampling.weights > 0
        order = jnp.argsort(jnp.where(kept, jax.lax.stop_gradient(sampling.frequencies), jnp.inf))
        self.frequencies, self.weights = sampling.frequencies[order], sampling.weights[order]
        self.kept, self.m = self.weights > 0, sampling.m
        self.order, self.origin = order, order % len(sampling.scale)
        in_phase = abs((self.high * turn(self.frequencies)).sum())
        # Their phases agree to within the error of frequencies that were computed, and not typed.
        self.lattice = in_phase >= (1 - epsilon(self.m) ** 0.4) * self.high.sum(dtype=self.m.dtype)
        self.too_wide = sampling.status & Status.WIDE_GAPS.value != 0
        self.scales = _scales(*jax.lax.stop_gradient((sampling, samples)))
        self.samples = safe_divide(samples[:, order], self.scales[:, None])

    @property
    def count(self) -> Float[Array, ""]:
        """How many samples count."""
        return self.kept.sum(dtype=self.m.dtype)

    @property
    def spacing(self) -> Float[Array, ""]:
        """The mean one, of the samples that count."""
        span = jnp.where(self.kept, self.frequencies - self.frequencies[0], 0).max()
        return safe_divide(span, self.count)

    @property
    def high(self) -> Bool[Array, " n"]:
        """The samples of which an expansion in 1/λ says something."""
        return self.kept & (abs(self.frequencies) > jnp.where(self.m > _NARROW, _LOWEST, _LOWEST_IF_NARROW))

    @property
    def relative(self) -> Float[Array, " n"]:
        """ν = λ/m."""
        return self.frequencies / self.m

    def powers(self, residual: Complex[Array, "channels n"]) -> Float[Array, " n"]:
        """The weighted power of each sample, as a mean over the channels."""
        return self.weights * power(residual).mean(axis=0)

    def reweighted(self, factors: Float[Array, " given"]) -> "Band":
        """With positive factors on the weights of the caller's samples. The weights' mean stays 1."""
        weights = self.weights * factors[self.origin]
        return eqx.tree_at(lambda band: band.weights, self, safe_divide(weights * self.count, weights.sum()))

    def as_given(self, factors: Shaped[Array, " n"], sampling: Sampling) -> Float[Array, " given"]:
        """Factors of at most 1, for the caller's samples. Of a sample and its mirror image, the less."""
        factors = jnp.where(self.kept, factors, 1).astype(self.m.dtype)
        return jnp.ones(len(sampling.scale), self.m.dtype).at[self.origin].min(factors)


def find_carrier(sampling: Sampling, samples: Complex[Array, "channels n"]) -> Float[Array, ""]:
    """The whole frequency at which a lopsided band peaks, if the samples fall off from there, not from 0."""
    sampling, samples = jax.lax.stop_gradient((sampling, samples))
    kept = (sampling.weights > 0) & ((sampling.frequencies > 0) | (not sampling.real))
    frequencies, share = sampling.frequencies, safe_divide(kept, kept.sum(dtype=sampling.m.dtype))
    powers = power(safe_divide(samples, abs(samples).max())).mean(axis=0)
    powers = _without_spikes(jnp.where(kept, frequencies, jnp.inf), powers * kept)
    levels = jnp.log(powers + epsilon(powers) ** 2)

    def unexplained(centre: Array) -> Array:
        """The variance of the log powers around the best falling power of the distance from `centre`."""
        distance = jnp.log1p((frequencies - centre) ** 2)
        distance, spread = distance - share @ distance, levels - share @ levels
        slope = jnp.minimum(safe_divide(share @ (distance * spread), share @ distance**2), 0)
        return share @ (spread - slope * distance) ** 2

    peak = jnp.round(safe_divide((share * powers**2) @ frequencies, share @ powers**2))
    reach = jnp.where(kept, abs(frequencies - peak), 0).max()
    independent = jnp.minimum(kept.sum(), 2 * reach)
    from_0, from_peak = jax.vmap(unexplained)(jnp.stack([0 * peak, peak]))
    odds = independent / 2 * jnp.log(from_0 / from_peak)
    lowest = jnp.where(kept, abs(frequencies), jnp.inf).min()
    # A carrier drops a real signal's mirror band, which must therefore lie well apart.
    lopsided = lowest > reach / 2 if sampling.real else reach < abs(frequencies).max() - 1
    return jnp.where(lopsided & (odds > jnp.where(lowest > independent, 0, DECISIVE)), peak, 0)


def _without_spikes(frequencies: Float[Array, " n"], powers: Float[Array, " n"]) -> Float[Array, " n"]:
    """Each power, but no more than the larger of its neighbours', so that a bad sample is no peak."""
    order = jnp.argsort(frequencies)
    beside = jnp.pad(powers[order], 1)
    clipped = powers.at[order].min(jnp.maximum(beside[:-2], beside[2:]))
    return jnp.where(abs(frequencies) < _LOWEST, powers, clipped)  # a signal's own peak may be that narrow


def windows(values: Shaped[Array, "*batch n"], reach: int) -> Shaped[Array, "*batch n window"]:
    """Each entry with `reach` neighbours on either side, and zeros beyond the ends."""
    index = jnp.arange(values.shape[-1])[:, None] + jnp.arange(2 * reach + 1)[None, :]
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)])[..., index]


def _scales(sampling: Sampling, samples: Complex[Array, "channels n"]) -> Float[Array, " channels"]:
    """The largest sample. Channels are first made equally loud in the upper half of the band."""
    peak = abs(samples).max()
    if len(samples) == 1:
        return peak[None]
    upper = sampling.weights * (abs(sampling.frequencies) >= sampling.m / 2)
    loudness = power(safe_divide(samples, peak)) @ upper + epsilon(peak) ** 2
    shares = jnp.sqrt(rounded(loudness / loudness.max()))
    return shares * abs(samples / shares[:, None]).max()
