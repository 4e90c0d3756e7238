"""Bad samples: a signal on the domain has a smooth spectrum, so no sample can stand alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._base.numerics import power, rescaled, safe_divide
from .band import Band, windows
from .criterion import DECISIVE
from .spectrum import rounding_level

_RATIO = 25.0  # of a bad sample's power to that around it; noise gets there once in 10⁷ samples
_BURST_RATIO = 1e4  # the same for a run of up to three, which must stand out more than a spectral line can
_NEAR, _WIDE = 4, 12  # neighbours on each side: that are looked at singly, and on average
_CENTRAL_PEAK = 400.0  # how much further a smooth signal's own peak at 0 may stand out
_SLOW = 0.25  # the share of the band within which a wave is likelier than a fault


class OutlierTest(eqx.Module):
    """Called with a residual, it names the samples that are far larger than their neighbours, and no wave."""

    band: Band
    # What a wave at each sample's frequency gives at its neighbours, and how that changes with the frequency.
    leakage: Float[Array, "2 n window"]
    mirror: Int[Array, " n"]  # the sample that was measured at -λ, or -1

    def __init__(self, band: Band):
        frequencies = band.frequencies
        gaps, weights = windows(frequencies, _NEAR) - frequencies[:, None], windows(band.weights, _NEAR)
        wave, slope = jax.jvp(jnp.sinc, (gaps,), (jnp.ones_like(gaps),))
        along = safe_divide((weights * wave * slope).sum(axis=1), (weights * wave**2).sum(axis=1))
        self.band, self.leakage = band, jnp.stack([wave, slope - along[:, None] * wave])
        mirror = jnp.searchsorted(jnp.where(band.kept, frequencies, jnp.inf), -frequencies - 0.5)
        mirror = jnp.minimum(mirror, len(frequencies) - 1)
        measured = band.kept[mirror] & (band.origin[mirror] != band.origin)
        self.mirror = jnp.where(measured & (abs(frequencies[mirror] + frequencies) < 0.5), mirror, -1)

    def __call__(self, residual: Complex[Array, "channels n"]) -> Bool[Array, " n"]:
        band, powers = self.band, self.band.powers(residual)
        beside, beyond, usual = _surroundings(band, powers)
        limit = jnp.maximum(_RATIO * usual, jnp.minimum(_RATIO * beside, _BURST_RATIO * beyond))
        spacing = jnp.maximum(band.spacing, 1)
        alone = powers > limit * (1 + _CENTRAL_PEAK / (1 + (band.frequencies / spacing) ** 2) ** 2)
        # A wave across the whole domain also peaks at one sample. On a lattice it looks just the same.
        centred, shifted = self._wave_gains(residual)
        margin = jnp.where(abs(band.relative) <= _SLOW, DECISIVE, -DECISIVE) * usual
        # Between the samples it leaks into all its neighbours, which a second bad sample would not.
        leaked = jnp.maximum(DECISIVE * usual, (windows(powers, _NEAR).sum(axis=1) - powers) / 2)
        is_wave = (powers - centred <= margin) | (centred + shifted - powers >= leaked)
        is_real_wave = (self.mirror >= 0) & (powers[self.mirror] > powers / 4)
        return alone & ~is_wave & ~is_real_wave

    def _wave_gains(self, residual: Complex[Array, "channels n"]) -> Float[Array, "2 n"]:
        """The power that a wave at each sample's own frequency would explain, and what a shift of it adds."""
        weighted = self.leakage * windows(self.band.weights, _NEAR)[None]
        overlap = rescaled(windows(residual, _NEAR)[:, None], weighted[None]).sum(axis=-1)
        return safe_divide(power(overlap).mean(axis=0), (weighted * self.leakage).sum(axis=-1))


def _surroundings(band: Band, powers: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """The power right beside each sample, a little beyond, and as a mean that a few bad ones do not move."""
    powers = (powers + rounding_level(powers)) * band.kept
    near = windows(powers, _NEAR).T
    beside = jnp.maximum(near[_NEAR - 1], near[_NEAR + 1])
    beyond = jnp.maximum(_median(*near[:3]), _median(*near[-3:]))
    logarithms, kept = jnp.log(jnp.where(band.kept, powers, 1)), band.kept.astype(powers.dtype)
    mean = safe_divide(*(windows(v, _WIDE).sum(axis=1) - v for v in (logarithms, kept)))
    return beside, beyond, jnp.maximum(beyond, jnp.exp(mean + np.euler_gamma))


def _median(a: Array, b: Array, c: Array) -> Array:
    return jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))
