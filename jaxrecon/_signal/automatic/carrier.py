"""The carrier: where the spectrum of a lopsided band has its peak, if that is not at 0."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..._base.numerics import epsilon, power, safe_divide
from ..problem.sampling import Sampling

_DECISIVE = 6.0  # the log odds that a carrier needs
_NEAR_0 = 1.5  # cycles within which a signal without a carrier may well peak at one sample


def find_carrier(sampling: Sampling, samples: Complex[Array, "channels n"]) -> Float[Array, ""]:
    """A whole number of cycles per domain, from which the samples fall off more evenly than from 0."""
    sampling, samples = jax.lax.stop_gradient((sampling, samples))
    kept = (sampling.weights > 0) & ((sampling.frequencies > 0) | (not sampling.real))
    frequencies, share = sampling.frequencies, safe_divide(kept, kept.sum(dtype=sampling.m.dtype))
    powers = power(safe_divide(samples, abs(samples).max())).mean(axis=0)
    powers = _without_spikes(jnp.where(kept, frequencies, jnp.inf), powers * kept)
    levels = jnp.log(powers + epsilon(powers) ** 2)

    def unexplained(centre: Array) -> Array:
        """The variance of the log powers around the best falling power of the distance."""
        distance = jnp.log1p((frequencies - centre) ** 2)
        distance, spread = distance - share @ distance, levels - share @ levels
        slope = jnp.minimum(safe_divide(share @ (distance * spread), share @ distance**2), 0)
        return share @ (spread - slope * distance) ** 2

    peak = jnp.round(safe_divide((share * powers**2) @ frequencies, share @ powers**2))
    cycles = jnp.minimum(kept.sum(), jnp.where(kept, abs(frequencies - peak), 0).max() * 2)
    narrower = jnp.where(kept, abs(frequencies - peak), 0).max() < abs(frequencies).max() - 1
    odds = cycles / 2 * jnp.log(unexplained(0 * peak) / unexplained(peak))
    distant = jnp.where(kept, abs(frequencies), jnp.inf).min() > cycles
    return jnp.where(narrower & (odds > jnp.where(distant, 0, _DECISIVE)), peak, 0)


def _without_spikes(frequencies: Float[Array, " n"], powers: Float[Array, " n"]) -> Float[Array, " n"]:
    """Each power, but no more than the larger of its neighbours', so that a bad sample is no peak."""
    order = jnp.argsort(frequencies)
    beside = jnp.pad(powers[order], 1)
    clipped = powers.at[order].min(jnp.maximum(beside[:-2], beside[2:]))
    return jnp.where(abs(frequencies) < _NEAR_0, powers, clipped)
