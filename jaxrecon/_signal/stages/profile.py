"""A positive function of frequency, held as a few values that lie closest at low frequencies."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.numerics import safe_sqrt


def profile_at(
    profile: Float[Array, " bands"], frequencies: Float[Array, " n"], m: Float[Array, ""]
) -> Float[Array, " n"]:
    """Interpolate positive values, of which entry b of B stands at frequency m ((b + ½)/B)²."""
    return interpolate(profile, safe_sqrt(abs(frequencies) / m) * len(profile) - 0.5)


def interpolate(values: Float[Array, " k"], place: Float[Array, " n"]) -> Float[Array, " n"]:
    """Positive values at fractional indices: linear in the logarithm, and level beyond the ends."""
    place = jnp.clip(place, 0, len(values) - 1)
    below, logarithm = place.astype(int), jnp.log(jnp.append(values, values[-1]))
    return jnp.exp(logarithm[below] + (place - jnp.floor(place)) * jnp.diff(logarithm)[below])
