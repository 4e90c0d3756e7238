"""Gauge the noise and the texture of an image from its samples.

A pilot reconstruction smooths lightly, and most where the image is quietest. What it leaves of the samples
is compared with what the same smoothing leaves of white noise of a known size. Whatever no image can
explain, such as spokes that disagree, thus counts as noise too.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base.numerics import power, safe_divide, safe_sqrt
from .encoding import Images, Samples, filtered
from .prior import Tensor, blurred, outflow, spread, squared_rates, structure
from .scan import Scan
from .solver import Effort, Estimate, System, blank, improved, with_new_slope

_ROUNDS = 7
_EFFORT, _PROBING = Effort(8, 3, 2), Effort(20, 6, 2)  # in each, where W is mild; and for the probe
_CONTRASTS = 0.5, 0.002  # of the first round and of the last
_LEAST_TOLERANCE, _REACH = 0.05, 1.5  # for the slope, which is not to follow the noise
_BLUR = 0.7  # cells: wide enough that the weights do not follow the noise either
_STRENGTH = 0.05  # the mean weight, which takes about a quarter off the top of the band
_BANDS = 0.6, 1.4, 2.4  # radians per cell at which three bands start. That of the samples ends near π
_BRIGHT = 0.3  # of the image's mean square, from which a pixel belongs to the object
_STEEPNESS = 6  # the power of the top band's share of the low one, that is noise
_WHITE = 0.8  # of white noise at least this much reaches the image, on any pattern
_OVERFIT = 0.22  # by which known white noise would otherwise come out too low
_MOST_PULL = 1.3  # what was smoothed away is at most so many times its pull, which density weights dilute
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


class _Leftover(NamedTuple):
    """What a fit leaves of its samples."""

    energy: Float[Array, ""]
    pull: Images  # the part that an image could hold: what the samples ask for at each pixel, and do not get

    @property
    def smoothed_away(self) -> Float[Array, ""]:
        """The energy of that part."""
        return power(self.pull).mean(axis=(1, 2)).sum()


def gauge(scan: Scan) -> Gauge:
    """Not differentiable."""
    scan = jax.lax.stop_gradient(scan)
    pilot, weights = _pilot(scan.system)
    given, probed = _leftover(scan, scan.samples, pilot, weights), _probe(scan, weights)
    misfit = safe_divide(given.energy, probed.energy)
    (low, low_in_object), (middle, middle_in_object), (high, high_in_object) = _compare(
        given.pull, probed.pull, _object(pilot.images, scan.system.pixel), scan.system.pixel
    )
    quiet, in_object = (middle + high) / 2, (middle_in_object + high_in_object) / 2

    # Noise is level. A spectrum that still falls is texture, also where there is no quiet part to show it.
    level = jnp.minimum(safe_divide(high, low), 1) ** _STEEPNESS
    contradictions = safe_divide(given.energy - _MOST_PULL * given.smoothed_away, probed.energy)
    variance = jnp.maximum(misfit * level, contradictions)
    texture = misfit * safe_divide(in_object, quiet) - _BY_CHANCE * variance
    # The pilot's weights have followed the samples' noise a little, and not the probe's.
    correction = 1 + _OVERFIT * jnp.minimum(safe_divide(probed.smoothed_away, probed.energy), 1)
    return Gauge(
        correction * jnp.sqrt(variance),
        correction * safe_sqrt(texture),
        whiteness=jnp.minimum(jnp.sqrt(safe_divide(quiet, misfit)) / _WHITE, 1),
        curvature=jnp.maximum(safe_divide(low_in_object, in_object) - 1, 0),
    )


def _leftover(scan: Scan, samples: Samples, fit: Estimate, weights: Tensor) -> _Leftover:
    misfit, pixel = samples - scan.system.encoding.forward(fit.images), scan.system.pixel
    return _Leftover(scan.energy(misfit), outflow(weights.times(fit.detail(pixel)), pixel))


def _probe(scan: Scan, weights: Tensor) -> _Leftover:
    """Of noise of variance 1. Any fixed noise serves, and the result then depends on the samples alone."""
    noise = jax.random.normal(jax.random.key(0, impl="threefry2x32"), scan.samples.shape, jnp.complex64)
    noise = safe_divide(noise.astype(scan.samples.dtype), safe_sqrt(scan.pattern.trust))
    system = dataclasses.replace(scan.system, right=scan.system.encoding.back(noise))
    return _leftover(scan, noise, improved(system, blank(system), weights, _PROBING), weights)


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
        return improved(system, estimate, weights, _EFFORT), weights

    zero = jnp.zeros_like(system.right.real[:1])
    return jax.lax.fori_loop(0, _ROUNDS, next_round, (blank(system), Tensor(zero, zero, zero)))


def _object(images: Images, pixel: Float[Array, " 2"]) -> Float[Array, "1 m0 m1"]:
    """From 0 on a dark background to 1 on the object."""
    brightness = blurred(power(images).sum(axis=0, keepdims=True) + 0j, _BLUR, pixel).real
    return brightness**2 / (brightness**2 + _BRIGHT**2)


def _compare(
    given: Images, probed: Images, inside: Float[Array, "1 m0 m1"], pixel: Array
) -> Float[Array, "3 2"]:
    """The power of one over that of the other, in each of three bands: everywhere, and inside the object."""
    rates = squared_rates(given.shape[1:], pixel).sum(axis=0)
    starts = jnp.array(_BANDS, pixel.dtype)[:, None, None]
    above = jnp.exp(-safe_divide(starts**6, rates**3)) * (rates > 0)
    regions = jnp.concatenate([jnp.ones_like(inside), inside])

    def in_band(band: Float[Array, "m0 m1"]) -> Float[Array, " 2"]:
        powers = power(filtered(jnp.concatenate([given, probed]), band[None])).reshape(2, *given.shape)
        return safe_divide(*(powers.sum(axis=1)[:, None] * regions[None]).sum(axis=(2, 3)))

    return jax.lax.map(in_band, above.at[:-1].add(-above[1:]))
