"""The noise of an image's samples: the fine detail that is left where the image is quietest.

Edges and texture have fine detail too, but only where they are, while noise lies everywhere. A smooth image
is taken away first, since an uneven pattern would spread its edges over the quiet parts. Texture that lies
everywhere too is told from noise by its spectrum, which falls.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.numerics import power, safe_divide, safe_sqrt
from .operators.base import Samples
from .priors.differences import blurred, gradient
from .priors.edges import EdgePrior
from .priors.tensor import structure
from .scan import Scan
from .solving.rounds import solve

Powers = Float[Array, "1 *size"]

# So strong and so blunt that it follows no noise. Sizes are in units of the noise, as `against_noise` says.
_PILOT = EdgePrior(strength=4.0, contrast=1.5, exponent=1.0, blur=0.1, reach=2.0, tolerance=1.0)
_ROUNDS, _MOST_PASSES = 5, 8
_SETTLED = 0.6  # a pass that leaves more than this of the last one's power is the last
_FINE = 0.3  # the depth in the band from which detail counts as fine
_MIDDLE = (1 + _FINE) / 2  # and that which parts it into a lower band and an upper one
# The lower band's power over the upper one's. Noise reaches the first by chance, and texture, whose power
# goes as 1/k², the second.
_LEVEL, _FALLING = 1.4, 2.0
_HIDDEN = 0.01  # the share of noise that is taken to hide in such texture
_PATCH = 2.0  # cells: the σ of the mean over which power is taken
_QUIET = 0.1  # the share of the image that is taken to hold no edges
_LEAST = 1e-3  # of the image's rms: the pixels themselves are no more exact than this


class Quiet(NamedTuple):
    """What the quietest parts of an image hold: rms sizes, for a sample of weight 1."""

    detail: Float[Array, ""]  # noise and texture
    noise: Float[Array, ""]

    def times(self, factor: Float[Array, ""]) -> "Quiet":
        """In other units."""
        return Quiet(factor * self.detail, factor * self.noise)


class _Pass(NamedTuple):
    left: Samples  # by the smooth image
    detail: Powers  # of what it left, had it been as smooth everywhere
    level: Float[Array, ""]  # that the quiet parts stay below
    go_on: Bool[Array, ""]
    number: Int[Array, ""]


def quiet_parts(scan: Scan) -> Quiet:
    """In the units of `scan.samples`. Each pass smooths as hard as the last one's estimate allows."""
    white, pixel = white_noise(scan), scan.pattern.pixel
    white_level = _quiet_level(scan, fine_detail(scan, white))

    def size_of(done: _Pass) -> Float[Array, ""]:
        return safe_sqrt(safe_divide(done.level, white_level))

    def next_pass(old: _Pass) -> _Pass:
        prior = against_noise(_PILOT, noise_of_pixels(scan, size_of(old)))
        pilot = solve(scan.system, prior, _ROUNDS)
        left = scan.misfit(pilot.images)
        # Where the pilot gives way to edges it leaves little, but not because the image is quiet.
        calm = 1 / (1 + structure(gradient(pilot.images, pixel) - pilot.memory).trace / prior.contrast**2)
        detail = safe_divide(fine_detail(scan, left), blurred(calm, _PATCH, pixel) ** 2)
        level, number = _quiet_level(scan, detail), old.number + 1
        return _Pass(left, detail, level, (level < _SETTLED * old.level) & (number < _MOST_PASSES), number)

    detail = fine_detail(scan, scan.samples)
    first = _Pass(scan.samples, detail, _quiet_level(scan, detail), jnp.array(True), jnp.int32(0))
    last = jax.lax.while_loop(lambda old: old.go_on, next_pass, first)
    return Quiet(size_of(last), size_of(last) * safe_sqrt(_share_of_noise(scan, last, white)))


def noise_of_pixels(scan: Scan, noise: Float[Array, ""]) -> Float[Array, ""]:
    """The rms noise in a plain image of the whole band, over all channels, given that of a sample."""
    pattern = scan.pattern
    per_mode = safe_divide((pattern.weights * pattern.areas[None]).sum(), pattern.weights.sum())
    modes = pattern.pixel.prod() * scan.system.right.size
    return jnp.maximum(noise * jnp.sqrt(per_mode * modes / pattern.unit_weight), _LEAST)


def against_noise(prior: EdgePrior, noise: Float[Array, ""]) -> EdgePrior:
    """From a prior whose contrast counts in the noise of the pixels, to one in the image's rms."""
    return dataclasses.replace(prior, contrast=prior.contrast * noise)


def white_noise(scan: Scan) -> Samples:
    """Of variance 1 at weight 1. Any fixed draw serves. It is dealt out by frequency, not by order."""
    pattern = scan.pattern
    draw = jax.random.normal(jax.random.key(0, impl="threefry2x32"), scan.samples.shape[::-1], jnp.complex64)
    order = jnp.argsort(jnp.where(pattern.areas > 0, pattern.nearest, scan.system.right.size))
    dealt = jnp.zeros_like(scan.samples).at[:, order].add(draw.T.astype(scan.samples.dtype))
    return safe_divide(dealt, safe_sqrt(pattern.trust * pattern.unit_weight))


def _share_of_noise(scan: Scan, last: _Pass, white: Samples) -> Float[Array, ""]:
    """Of the quiet parts' fine detail: 1 if its spectrum is level, and little if it falls."""
    quiet = (last.detail <= last.level) & _seen(scan)

    def over_white(start: float, stop: float) -> Float[Array, ""]:
        given, expected = (fine_detail(scan, y, start, stop) for y in (last.left, white))
        return safe_divide((given * quiet).sum(), expected.sum())

    fall = safe_divide(over_white(_FINE, _MIDDLE), over_white(_MIDDLE, 1))
    return jnp.clip((_FALLING - fall) / (_FALLING - _LEVEL), _HIDDEN, 1)


def fine_detail(scan: Scan, samples: Samples, start: float = _FINE, stop: float = 1) -> Powers:
    """The local power between two depths of the band. The window ends softly, so that edges do not ring."""
    pattern = scan.pattern
    window = jnp.sin(np.pi * jnp.clip((pattern.depth - start) / (stop - start), 0, 1)) ** 2
    detail = power(scan.scanner.gridded(samples * window[None])).sum(axis=0, keepdims=True)
    return blurred(detail, _PATCH, pattern.pixel)


def _quiet_level(scan: Scan, powers: Powers) -> Float[Array, ""]:
    """The power that the quiet share of the pixels stays below."""
    seen = jnp.broadcast_to(_seen(scan), powers.shape)
    ranked = jnp.sort(jnp.where(seen, powers, jnp.inf).ravel())
    return ranked[(_QUIET * seen.sum(dtype=powers.dtype)).astype(int)]


def _seen(scan: Scan) -> Bool[Array, "..."]:
    return jnp.array(True) if scan.scanner.blind is None else scan.scanner.blind < 0.5
