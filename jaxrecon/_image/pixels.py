"""An image that is given as pixels: what in it is no Fourier series, and whether it can ring at all."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._base.axes import outer
from .._base.numerics import power, safe_divide
from .._base.tracing import pinned, traced
from .pattern import directions
from .priors.differences import blurred

Pixels = Inexact[Array, "*shape"]
Mask = Bool[Array, "*shape"]
_HOT = 10.0  # times its neighbours' spread, by which a lone pixel stands out. Noise reaches about 8
_FILLING = 16.0, 4.0, 1.0  # pixels: the σ of the means that fill a hole, from far to near
_FAR = 1e-3  # the weight of the mean before, which decides only where the next has nothing in reach
_EMPTY = (
    0.15  # the top of the band's share of the gradient's power lower down. A scanner's filter leaves 0.25
)
_UNMEASURED = 0.01  # of the weakest line's power. Rounding to whole numbers leaves less than that
_TINY = 1e-30
_OCTAVES = 1 / 16, 1 / 8, 1 / 4, 1 / 2  # of the band, in which an edge has a level gradient
_TOP = 0.75  # of the band
_WRAP = 0.9  # of the image's range. A band-limited edge jumps by at most 0.8 of it between two pixels
_WRAPS = 0.25  # such jumps to each pixel of a cut through the image, which is more than lone pixels make


def hot_pixels(pixels: Pixels) -> Mask:
    """Those that stand out alone, or in pairs. A scan would have spread them over their neighbours."""
    around = _neighbours(pixels)
    usual = _robust_mean([part.real for part in around])
    if jnp.iscomplexobj(pixels):
        usual += 1j * _robust_mean([part.imag for part in around])
    spread = _second_largest([abs(part - usual) for part in around])
    return abs(pixels - usual) > _HOT * spread + pixels.std()


def _neighbours(pixels: Pixels) -> list[Pixels]:
    wrapped = jnp.pad(pixels, 1, mode="wrap")
    starts = 1 + directions(pixels.ndim)
    return [jax.lax.slice(wrapped, start.tolist(), (start + pixels.shape).tolist()) for start in starts]


def _second_largest(parts: list[Pixels]) -> Pixels:
    """At each pixel. Sorting would take longer than unringing does."""
    first, second = jnp.maximum(*parts[:2]), jnp.minimum(*parts[:2])
    for part in parts[2:]:
        first, second = jnp.maximum(first, part), jnp.maximum(second, jnp.minimum(first, part))
    return second


def _robust_mean(parts: list[Pixels]) -> Pixels:
    """With the largest and the smallest counted as the next ones."""
    low, high = -_second_largest([-part for part in parts]), _second_largest(parts)
    return functools.reduce(jnp.add, (jnp.clip(part, low, high) for part in parts)) / len(parts)


def filled(pixels: Pixels, holes: Mask) -> Pixels:
    """With a smooth continuation in the holes, so that their rims are no edges."""

    def continued() -> Pixels:
        known, pixel = 1 - holes.astype(pixels.real.dtype), jnp.ones(pixels.ndim, pixels.real.dtype)
        offset = safe_divide(jnp.where(holes, 0, pixels).sum(), known.sum())
        parts = jnp.stack([jnp.where(holes, 0, pixels - offset), known])

        def nearer(guess: Pixels, width: Float[Array, ""]) -> tuple[Pixels, None]:
            total, weight = blurred(parts, width, pixel)
            return (total + _FAR * guess) / (weight.real + _FAR), None

        guess, _ = jax.lax.scan(nearer, jnp.zeros_like(pixels), jnp.array(_FILLING, known.dtype))
        return jnp.where(holes, offset + guess, pixels)

    return jax.lax.cond(holes.any(), continued, lambda: pixels)


def measured_lines(pixels: Any) -> Any:
    """Which frequencies of the centred DFT were measured. NumPy's, unless the pixels are complex and traced.

    Partial Fourier leaves the lines on one side empty: far weaker than any on the other side.
    """
    if not np.iscomplexobj(pixels):
        return unmerged(pixels.shape)
    xp, pixels = (jnp, jax.lax.stop_gradient(pixels)) if traced(pixels) else (np, np.asarray(pixels))
    pixels = xp.where(xp.isfinite(pixels), pixels, 0)
    spectrum = abs(xp.fft.fftshift(xp.fft.fftn(pixels / xp.maximum(abs(pixels).max(), _TINY)))) ** 2
    lines = []
    for axis, n in enumerate(pixels.shape):
        powers = xp.moveaxis(spectrum, axis, 0).reshape(n, -1).sum(axis=1)
        # A scanner may leave the outermost line out in any case.
        below, above = powers[min(1, n // 2 - 1) : n // 2], powers[n // 2 :]
        rising = xp.cumprod(powers < _UNMEASURED * above.min())
        falling = xp.cumprod(powers[::-1] < _UNMEASURED * below.min())[::-1]
        lines.append(rising + falling == 0)
    return outer(xp.logical_and, lines)


def unmerged(size: tuple[int, ...]) -> Bool[np.ndarray, "*size"]:
    """The same for a real image, where an even size merges the highest frequency with its mirror image."""
    return outer(np.logical_and, [2 * abs(np.arange(n) - n // 2) < n for n in size])


def merged_frequencies(means: Pixels, pixels: Pixels) -> Pixels:
    """What real pixel means lack of the highest frequency, which an even size merges with its mirror image.

    No sample can say that a wave's cosine is known and its sine is not, so the cosine is put back here. The
    pixels hold half of it, as a scanner measures one of the two frequencies. Taking a magnitude alters it
    about as much as the prior errs, so the two have an equal say.
    """
    cycles = [np.fft.fftfreq(n) for n in pixels.shape]
    highest = outer(jnp.logical_or, [abs(k) == 0.5 for k in cycles])
    gain = outer(jnp.multiply, [(np.sinc(k) * (1 + (abs(k) == 0.5))).astype(pixels.dtype) for k in cycles])
    return jnp.fft.ifftn(highest * (gain * jnp.fft.fftn(pixels) - jnp.fft.fftn(means))).real / 2


def lowest_means(pixels: Pixels) -> Pixels:
    """A bound on each pixel's mean, so that sharpening a bright corner digs no hole beside it.

    It is half of the darkest pixel around. Where that is not above 0, it is the image's least value, or 0.
    """
    pixels = jnp.where(jnp.isfinite(pixels), pixels, 0)
    darkest = functools.reduce(jnp.minimum, _neighbours(pixels), pixels)
    return jnp.where(darkest > 0, darkest / 2, pixels.min(initial=0))


@pinned
def resized(pixels: Pixels, shape: tuple[int, ...]) -> Inexact[Array, "*other"]:
    """The means of the staircase that the pixels draw, over other pixels."""
    for axis, (new, old) in enumerate(zip(shape, pixels.shape, strict=True)):
        if new != old:
            shares = _overlaps(new, old).astype(pixels.real.dtype)
            pixels = jnp.moveaxis(jnp.tensordot(shares, pixels, (1, axis)), 0, axis)
    return pixels


def _overlaps(new: int, old: int) -> Float[np.ndarray, "new old"]:
    """The share of each new pixel that lies in each old one. The image repeats."""
    apart = np.subtract.outer(*((np.arange(n) - n // 2) / n for n in (new, old)))
    apart = abs(apart - np.round(apart))
    overlap = np.clip((1 / new + 1 / old) / 2 - apart, 0, min(1 / new, 1 / old)).round(12)
    return overlap / overlap.sum(axis=1, keepdims=True)


def is_interpolated(pixels: Pixels) -> Bool[Array, ""]:
    """Whether the spectrum ends before the pixels' own band does, along any axis."""
    pixels = safe_divide(pixels, abs(pixels).max())
    spectrum = power(jnp.fft.fftn(pixels - pixels.mean()))
    lines = (
        jnp.moveaxis(spectrum, axis, 0).reshape(n, -1).sum(axis=1) for axis, n in enumerate(pixels.shape)
    )
    return jnp.stack([_ends_early(line) for line in lines]).any()


def _ends_early(spectrum: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether the gradient's spectrum is level over two octaves, as that of edges is, and gone at the top."""
    depth = 2 * abs(np.fft.fftfreq(len(spectrum)))

    def between(start: float, stop: float) -> Float[Array, ""]:
        among = (depth > start) & (depth <= stop)
        return spectrum @ (among * depth**2 / max(among.sum(), 1)).astype(spectrum.dtype)

    octaves = jnp.stack([between(start, stop) for start, stop in itertools.pairwise(_OCTAVES)])
    return between(_TOP, 1) < _EMPTY * jnp.minimum(octaves[:-1], octaves[1:]).max()


def is_wrapped(pixels: Pixels) -> Bool[Array, ""]:
    """Whether it jumps as a phase does. A mask may jump as far, but between the very ends of its range."""
    if jnp.iscomplexobj(pixels):
        return jnp.array(False)
    steps = jnp.stack([abs(pixels - jnp.roll(pixels, 1, axis)) for axis in range(pixels.ndim)])
    whole = jnp.ptp(pixels)
    return ((steps > _WRAP * whole) & (steps < whole)).sum() > _WRAPS * pixels.size / max(pixels.shape)
