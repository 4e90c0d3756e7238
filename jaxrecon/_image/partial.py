"""Partial Fourier and half echoes: one side of the band, from the mirror image of the other.

An image is φ·(a + ib), with a smooth phase φ and real a and b. If b has no fine detail, as in a spin echo,
the side that was measured gives the one that was not. In a gradient echo b has as much as a, and mirroring
does harm. The part of the band that has both sides shows, place by place, what share of the detail is b's.
Where the prior's image has more of b than that share accounts for, the excess is its own error, and goes.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.axes import mirrored, outer
from .._base.numerics import epsilon, phase_of, power, rescaled
from .operators.base import Images, Spectra, filtered
from .pattern import Pattern, short_sides
from .priors.differences import blurred
from .scan import Scan
from .solving.conjugate import conjugate_gradients
from .solving.plain import restoring

_PHASE_BAND = 0.65  # the σ of the phase's spectrum over the short side. A narrower one leaves phase in b
_PATCH = 8.0  # cells: the σ of the mean over which powers are compared. A shorter one follows the noise
_FIRMEST = 40.0  # the weight of b at which a twentieth of it stays. More would only slow the steps down
_HALF = 0.5  # cycles around it, which a sample stands for
_STEPS = 6  # of conjugate gradients


def completed(scan: Scan, images: Images) -> Images:
    """With the short side of the band filled in, as far as the samples bear that out. They stay as fitted."""
    pattern = scan.pattern
    if scan.scanner.real or pattern.grid.two_sided:
        return images
    reach = short_sides(jax.lax.stop_gradient(pattern.frequencies)) + _HALF
    short = (reach / jnp.array(pattern.grid.size, reach.dtype) / pattern.pixel).min()  # in cycles per cell

    def filled_in() -> Images:
        change = _mirrored_part(pattern, images, jnp.where(jnp.isfinite(short), short, 1))
        # Through coils, or off a lattice, some of it would show in the samples.
        seen = dataclasses.replace(scan.system, right=scan.scanner.operator.normal(change))
        return images + change - restoring(seen)

    return jax.lax.cond(jnp.isfinite(short), filled_in, lambda: images)


def _mirrored_part(pattern: Pattern, images: Images, short: Float[Array, ""]) -> Images:
    """The change δ, of unmeasured frequencies alone, that minimises Σ |δ|² + weights·b²."""
    dimensions, measured = len(pattern.fov), _box(pattern)
    phase = phase_of(blurred(images, 1 / (2 * np.pi * _PHASE_BAND * short), pattern.pixel))
    weights = _weights(pattern, images * phase.conj(), measured, short)

    def gradient(images: Images) -> Images:
        return filtered(rescaled(1j * phase, weights * (images * phase.conj()).imag), ~measured, dimensions)

    return conjugate_gradients(lambda down: (down, down + gradient(down)), -gradient(images), _STEPS).solution


def _weights(pattern: Pattern, level: Images, measured: Bool[Array, "1 *size"], short: Array) -> Spectra:
    """Those that shrink b, in the one-sided part of the band, to the power that is expected of it there.

    `level` is a + ib. The channels have a say together.
    """
    dimensions, opposite = len(pattern.fov), mirrored(measured, len(pattern.fov))
    rates = [(_modes(n, short) / n / pattern.pixel[axis]) ** 2 for axis, n in enumerate(pattern.grid.size)]
    fine = outer(jnp.add, rates)[None] > short**2
    bands = jnp.stack([measured & opposite & fine, measured & ~opposite, measured ^ opposite])
    two_sided, one_sided, with_mirror = filtered(level[None], bands, dimensions)
    parts = jnp.stack(
        [power(part).sum(axis=0) for part in (two_sided.imag, two_sided, one_sided, with_mirror.imag)]
    )
    powers = blurred(parts, _PATCH, pattern.pixel)
    # The FFT leaves a rounding of the largest power everywhere.
    rounding = epsilon(powers) * jax.lax.stop_gradient(powers.max()) + epsilon(powers) ** 2
    detail_of_b, detail, one_side, found = jnp.maximum(powers, rounding)
    expected = detail_of_b / detail * 2 * one_side
    return jnp.clip(2 * (found / expected - 1), 0, _FIRMEST)[None]


def _box(pattern: Pattern) -> Bool[Array, "1 *size"]:
    """The modes between the lowest frequency and the highest, along every axis."""
    low, high = pattern.frequencies.min(axis=0) - _HALF, pattern.frequencies.max(axis=0) + _HALF
    modes = [_modes(n, low) for n in pattern.grid.size]
    return outer(jnp.logical_and, [(low[axis] < k) & (k < high[axis]) for axis, k in enumerate(modes)])[None]


def _modes(count: int, like: Array) -> Float[Array, " count"]:
    return jnp.asarray(np.fft.fftfreq(count, 1 / count), like.dtype)
