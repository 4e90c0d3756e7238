"""A positive function of frequency, held as a few values that lie closest at low frequencies."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.numerics import safe_sqrt


def profile_at(
    profile: Float[Array, " bands"], frequencies: Float[Array, " n"], m: Float[Array, ""]
) -> Float[Array, " n"]:
    """Interpolate positive values, of which entry b of B stands at frequency m ((b + ½)/B)²."""
    place = jnp.clip(safe_sqrt(abs(frequencies) / m) * len(profile) - 0.5, 0, len(profile) - 1)
    below, logarithm = place.astype(int), jnp.log(jnp.append(profile, profile[-1]))
    return jnp.exp(logarithm[below] + (place - jnp.floor(place)) * jnp.diff(logarithm)[below])
