"""Bad samples: a signal on the domain has a smooth spectrum, so no sample can stand alone."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._base.numerics import power, rescaled, safe_divide
from .band import NEIGHBOURS, Band, around
from .spectrum import rounding_level

_RATIO = 25.0  # of a bad sample's power to that around it; noise gets there once in 10⁷ samples
_BURST = 1e4  # the same for a run of up to three, which must stand out more than a spectral line can
_NEAR, _WIDE = 4, 12  # neighbours on each side: that are looked at singly, and on average
_PEAK = 400.0  # how much further a smooth signal's own peak at 0 may stand out
_FEWEST = 12  # samples, with fewer of which none can be told from the rest
_DECISIVE = 6.0  # a gain, in variances, that tells a spike from a wave
_SLOW = 0.25  # the share of the band within which a wave is likelier than a fault


def outliers(band: Band, residual: Complex[Array, "channels n"]) -> Bool[Array, " n"]:
    """The samples at which `residual` is far larger than at their neighbours, and is no wave."""
    powers = band.powers(residual)
    beside, beyond, usual = _surroundings(band, powers)
    limit = jnp.maximum(_RATIO * usual, jnp.minimum(_RATIO * beside, _BURST * beyond))
    spacing = jnp.maximum(safe_divide(jnp.ptp(band.frequencies), band.count), 1)
    alone = powers > limit * (1 + _PEAK / (1 + (band.frequencies / spacing) ** 2) ** 2)
    # A wave across the whole domain also peaks at one sample. On a lattice it looks just the same.
    lead = powers - _wave_gain(band, residual)
    no_wave = lead > jnp.where(abs(band.relative) <= _SLOW, 1, -1) * _DECISIVE * usual
    return alone & (band.count >= _FEWEST) & no_wave & ~_mirrored(band, residual)


def _surroundings(band: Band, powers: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """The power right beside each sample, a little beyond, and as a mean that a few bad ones do not move."""
    powers = (powers + rounding_level(powers)) * band.kept
    near = around(powers, _NEAR).T
    beside = jnp.maximum(near[_NEAR - 1], near[_NEAR + 1])
    beyond = jnp.maximum(_median(*near[:3]), _median(*near[-3:]))
    logarithms, kept = jnp.log(jnp.where(band.kept, powers, 1)), band.kept.astype(powers.dtype)
    mean = safe_divide(*(around(v, _WIDE).sum(axis=1) - v for v in (logarithms, kept)))
    return beside, beyond, jnp.maximum(beyond, jnp.exp(mean + np.euler_gamma))


def _median(a: Array, b: Array, c: Array) -> Array:
    return jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))


def _wave_gain(band: Band, residual: Complex[Array, "channels n"]) -> Float[Array, " n"]:
    """The power that a wave at each sample's own frequency would explain."""
    weighted = band.leakage * around(band.weights, NEIGHBOURS)
    overlap = rescaled(around(residual, NEIGHBOURS), weighted[None]).sum(axis=-1)
    return safe_divide(power(overlap).mean(axis=0), (weighted * band.leakage).sum(axis=-1))


def _mirrored(band: Band, residual: Complex[Array, "channels n"]) -> Bool[Array, " n"]:
    """Whether a sample measured at -λ is about as large, as it would be for a real wave."""
    powers, mirror = band.powers(residual), band.mirror
    measured = band.kept[mirror] & (band.origin[mirror] != band.origin)
    return measured & (abs(band.frequencies[mirror] + band.frequencies) < 0.5) & (powers[mirror] > powers / 4)
