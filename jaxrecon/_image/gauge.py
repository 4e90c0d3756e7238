"""Gauge the noise and the texture of an image from its samples.

A pilot reconstruction smooths lightly, and most where the image is quietest. What it leaves of the samples
is compared with what the same smoothing leaves of white noise of a known size. Whatever no image can
explain, such as spokes that disagree, thus counts as noise too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base.numerics import power, safe_divide, safe_sqrt
from .encoding import Images, filtered
from .prior import Tensor, blurred, outflow, spread, squared_rates, structure
from .scan import Scan
from .solver import STEPS, Estimate, System, blank, improved, with_new_slope

_ROUNDS = 7
_CONTRASTS = 0.5, 0.002  # of the first round and of the last
_LEAST_TOLERANCE, _REACH = 0.05, 1.5  # for the slope, which is not to follow the noise
_BLUR = 0.7  # cells: wide enough that the weights do not follow the noise either
_STRENGTH = 0.05  # the mean weight, which takes about a quarter off the top of the band
_BANDS = 0.6, 1.4, 2.4  # radians per cell at which three bands start. That of the samples ends near π
_BRIGHT = 0.3  # of the image's mean square, from which a pixel belongs to the object
_STEEPNESS = 6  # the power of the top band's share of the low one, that is noise
_WHITE = 0.8  # of white noise at least this much reaches the image, on any pattern
_OVERFIT = 0.22  # by which known white noise would otherwise come out too low
_BY_CHANCE = 1.12  # the object's power over the quietest part's that noise alone may give


class Gauge(NamedTuple):
    """The first two are rms sizes, for a sample of the mean weight."""

    noise: Float[Array, ""]
    texture: Float[Array, ""]  # of the object's quiet parts, near the top of the band
    whiteness: Float[Array, ""]  # below 1 if less of the noise reaches the image than white noise would
    curvature: Float[Array, ""]  # how far the object's slow detail exceeds its fast detail, in power

    def with_noise(self, noise: Float[Array, ""]) -> "Gauge":
        """For a noise that is known: the rest is texture."""
        return self._replace(noise=noise, texture=safe_sqrt(self.texture**2 + self.noise**2 - noise**2))


def gauge(scan: Scan) -> Gauge:
    """Not differentiable."""
    scan = jax.lax.stop_gradient(scan)
    pattern, pixel, encoding = scan.pattern, scan.system.pixel, scan.system.encoding
    pilot, weights = _pilot(scan.system)

    # Any fixed noise serves, and the result then depends on the samples alone.
    noise = jax.random.normal(jax.random.key(0, impl="threefry2x32"), scan.samples.shape, jnp.complex64)
    noise = safe_divide(noise.astype(scan.samples.dtype), safe_sqrt(pattern.trust))
    probed = System(encoding, encoding.back(noise), pixel)
    probe = improved(probed, blank(probed), weights, 2 * STEPS)
    left_of_noise = scan.energy(noise - encoding.forward(probe.images))
    misfit = safe_divide(scan.energy(scan.misfit(pilot.images)), left_of_noise)

    # The prior's pull on each pixel is what the samples ask for there and do not get.
    pulls = jnp.concatenate([outflow(weights.times(fit.detail(pixel)), pixel) for fit in (pilot, probe)])
    rates = squared_rates(pulls.shape[1:], pixel).sum(axis=0)
    above_low, above_middle, top = (
        jnp.exp(-safe_divide(start**6, rates**3)) * (rates > 0) for start in _BANDS
    )
    regions = jnp.concatenate([jnp.ones_like(rates), _object(pilot.images, pixel)])
    (low, low_in_object), (middle, middle_in_object), (high, high_in_object) = (
        _ratios(filtered(pulls, band), regions)
        for band in (above_low - above_middle, above_middle - top, top)
    )
    quiet, in_object = (middle + high) / 2, (middle_in_object + high_in_object) / 2

    # Noise is level. A spectrum that still falls is texture, also where there is no quiet part to show it.
    level = jnp.minimum(safe_divide(high, low), 1) ** _STEEPNESS
    variance = jnp.maximum(misfit * level, misfit - quiet)  # what never reaches the image is no texture
    texture = misfit * safe_divide(in_object, quiet) - _BY_CHANCE * variance
    whiteness = jnp.minimum(jnp.sqrt(safe_divide(quiet, misfit)) / _WHITE, 1)
    curvature = jnp.maximum(safe_divide(low_in_object, in_object) - 1, 0)
    # The pilot's weights have followed the samples' noise a little, and not the probe's.
    smoothed_away = safe_divide(power(pulls[len(pulls) // 2 :]).sum() / pulls[0].size, left_of_noise)
    correction = 1 + _OVERFIT * jnp.minimum(smoothed_away, 1)
    return Gauge(correction * jnp.sqrt(variance), correction * safe_sqrt(texture), whiteness, curvature)


def _pilot(system: System) -> tuple[Estimate, Tensor]:
    """The weights are scaled to a fixed mean, so nothing has to be known about the noise."""
    contrasts = jnp.geomspace(*_CONTRASTS, _ROUNDS, dtype=system.pixel.dtype)

    def next_round(index: Int[Array, ""], old: tuple[Estimate, Tensor]) -> tuple[Estimate, Tensor]:
        estimate = with_new_slope(
            old[0], jnp.maximum(contrasts[index], _LEAST_TOLERANCE), _REACH, system.pixel
        )
        tensor = spread(structure(estimate.detail(system.pixel)), _BLUR, system.pixel)
        weights = tensor.inverse_power(contrasts[index] ** 2, 1)
        weights = weights.scaled(2 * _STRENGTH / weights.trace.mean())
        return improved(system, estimate, weights), weights

    zero = jnp.zeros_like(system.right.real[:1])
    return jax.lax.fori_loop(0, _ROUNDS, next_round, (blank(system), Tensor(zero, zero, zero)))


def _object(images: Images, pixel: Float[Array, " 2"]) -> Float[Array, "1 m0 m1"]:
    """From 0 on a dark background to 1 on the object."""
    brightness = blurred(power(images).sum(axis=0, keepdims=True) + 0j, _BLUR, pixel).real
    return brightness**2 / (brightness**2 + _BRIGHT**2)


def _ratios(pulls: Images, regions: Float[Array, "regions m0 m1"]) -> Float[Array, " regions"]:
    """The power of the first half of the channels over that of the second, within each region."""
    given, probed = (power(half).sum(axis=0, keepdims=True) for half in jnp.split(pulls, 2))
    return safe_divide((given * regions).sum(axis=(1, 2)), (probed * regions).sum(axis=(1, 2)))
