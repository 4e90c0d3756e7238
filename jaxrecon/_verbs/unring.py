"""`unring`: take the ringing out of images that are given as pixels."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from .._base.arrays import Numbers, as_array
from .._base.batching import each
from .._base.errors import InputError
from .._base.method import Method
from .._base.status import Status, flag, report
from .._base.tracing import pinned
from .._image import diagnosis
from .._image.pixels import (
    filled,
    hot_pixels,
    is_interpolated,
    is_wrapped,
    lowest_means,
    merged_frequencies,
    resized,
)
from .._methods.auto import Auto
from .._methods.frame import Frame
from .image import Image, reconstruct_image

Slices = Inexact[Array, "..."]
"""A batch of slices, or of volumes."""
MESSAGES = diagnosis.MESSAGES | {
    Status.SPIKE: (
        "Stripes of one frequency cross the image, and were kept: if a spike drew them, mend the raw data."
    ),
    Status.INTERPOLATED: (
        "The image is smoother than its pixels, as after zero filling, interpolation or a filter, so any "
        "ringing remains: export it on its acquired matrix, or reconstruct the raw data."
    ),
    Status.POINT_MASS: (
        "One point outshines the rest of the image, and some of its ringing may remain: mask it with NaN."
    ),
}
"""What the status bits mean for an image that is given as pixels."""
_WORKING_SLICES = 32  # about how many the steps around the reconstruction hold at once


def unring(
    pixels: Numbers, axes: Sequence[int] = (0, 1), *, denoise: Numbers = 0.0, throw: bool = True
) -> Inexact[Array, "..."]:
    """Take the Gibbs ringing out of images, each of which is the inverse DFT of its samples.

    The result has the same shape, and holds the object's mean over each pixel. One choice of settings, made
    on the strongest slice, serves them all. NaN is a mask, and stays NaN. A lone hot pixel stays as it is.

    Args:
        pixels: real or complex, on the matrix that was acquired: not zero-filled or interpolated.
        axes: the two that ring, or the three of a 3D scan. The others are a batch.
        denoise: 0 keeps all that was measured, noise too, and 1 aims at the least error.
        throw: warn of doubtful input, unless under `jit` or `vmap`.

    >>> x = np.arange(-16, 16) / 32
    >>> box = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(0.4 * np.sinc(0.4 * 32 * x)), norm="forward").real)
    >>> ringing = np.outer(box, box)
    >>> [round(float(image.max()), 1) for image in (ringing, unring(ringing))]
    [1.1, 1.0]
    """
    array, method = as_array("pixels", pixels, complex_ok=True), Auto(denoise=denoise)
    plane = _ringing_axes(axes, array.shape)
    count, last = len(plane), tuple(range(-len(plane), 0))
    exact = not jnp.issubdtype(array.dtype, jnp.inexact)
    slices = jnp.moveaxis(
        jnp.asarray(array.astype(np.float32 if exact else jnp.promote_types(array.dtype, np.float32))),
        plane,
        last,
    )
    stack = slices.reshape(-1, *slices.shape[-count:])
    strongest = stack[jnp.where(jnp.isfinite(stack), abs(stack), 0).sum(axis=last).argmax()]
    first = unring_slices(strongest, count, method)
    image = first if len(stack) == 1 else unring_slices(slices, count, first.method)
    if throw:
        report(
            image.status | file_doubts(strongest) | first.status & Status.ERROR.value,
            None,
            MESSAGES,
            "slices" if count == 2 else "volumes",
        )
    return jnp.moveaxis(image.values.reshape(slices.shape), last, plane)


def _ringing_axes(axes: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    given = np.asarray(axes)
    if given.shape not in ((2,), (3,)) or given.dtype.kind not in "iu":
        raise InputError(f"`axes` is {axes!r}: give the two axes of a slice, such as (0, 1), or three.")
    if not ((-len(shape) <= given) & (given < len(shape))).all() or len(set(given % len(shape))) < len(given):
        raise InputError(
            f"`axes` is {axes!r}, and `pixels` has shape {shape}: give two of its axes, or three."
        )
    if 0 in shape or min(shape[axis] for axis in given) < 2:
        raise InputError(f"`pixels` has shape {shape}, which holds no slice along the axes {axes!r}.")
    if len(given) == 3 and min(shape[axis] for axis in given) < 3:
        raise InputError(
            f"`pixels` has shape {shape}, too thin for a volume: give the two `axes` of a slice."
        )
    return tuple(sorted((given % len(shape)).tolist()))


def unring_slices(
    slices: Slices,
    dimensions: int,
    method: Method,
    shape: Sequence[int] | None = None,
    fov: Sequence[float] | None = None,
    real: bool = False,
    sensitivities: Complex[np.ndarray, "1 *size"] | None = None,
) -> Image:
    """`reconstruct_image` of each slice's DFT. By default on the slices' own pixels, which are square."""
    size = slices.shape[-dimensions:]
    sides, is_real = np.array(fov or size, float), not jnp.iscomplexobj(slices)
    cycles = np.indices(size).reshape(dimensions, -1).T - np.array(size) // 2
    spectra, regular, hot, doubts = _spectra(slices, dimensions)
    image = reconstruct_image(
        (cycles / sides).astype(spectra.real.dtype),
        spectra * sides.prod().item(),
        shape or size,
        fov=sides,
        method=method,
        real=real or is_real,
        # A real image of an even size has merged its highest frequency with that one's mirror image.
        weights=(2 * abs(cycles) < size).all(axis=1) if is_real else None,
        sensitivities=sensitivities,
        throw=False,
    )
    values, denoise = image.values.reshape(image.edges.shape), getattr(method, "denoise", None)
    if is_real and values.shape == slices.shape and denoise is not None and sensitivities is None:
        values += _merged(values, regular, 1 - denoise, dimensions)
    values = _restored(values, slices, hot, dimensions, not isinstance(method, Frame))
    return dataclasses.replace(image, values=values, magnitude=abs(values), status=image.status | doubts)


@jax.jit
@pinned
def file_doubts(pixels: Inexact[Array, "*shape"]) -> Int[Array, ""]:
    """The status bits that the strongest slice shows for all. A weak one may just be smooth."""
    return flag(Status.INTERPOLATED, is_interpolated(_regular(jax.lax.stop_gradient(pixels))[0]))


def _regular(pixels: Inexact[Array, "*shape"]) -> tuple[Inexact[Array, "*shape"], Bool[Array, "*shape"]]:
    """The slice with its mask and its hot pixels filled in, and where those are."""
    masked = ~jnp.isfinite(pixels)
    hot = hot_pixels(filled(pixels, masked)) & ~masked
    return filled(pixels, masked | hot), hot


@functools.partial(jax.jit, static_argnames="dimensions")
@pinned
def _spectra(
    slices: Slices, dimensions: int
) -> tuple[Complex[Array, "*batch 1 n"], Slices, Bool[Array, "..."], Int[Array, "*batch"]]:
    """Their DFTs; the slices and their hot pixels, as `_regular` gives them; and status bits."""

    def one(pixels: Inexact[Array, "*shape"]) -> tuple[Array, ...]:
        regular, hot = _regular(pixels)
        spectrum = jnp.fft.fftshift(jnp.fft.fftn(jnp.fft.ifftshift(regular), norm="forward"))
        return spectrum.reshape(1, -1), regular, hot, flag(Status.WRAPPED, is_wrapped(regular))

    return _each_slice(one, dimensions, slices)


@functools.partial(jax.jit, static_argnames="dimensions")
@pinned
def _merged(values: Slices, regular: Slices, share: Float[ArrayLike, ""], dimensions: int) -> Slices:
    lacking = _each_slice(merged_frequencies, dimensions, values, regular)
    return jnp.asarray(share, lacking.dtype) * lacking


@functools.partial(jax.jit, static_argnames=("dimensions", "bounded"))
@pinned
def _restored(
    values: Slices, slices: Slices, hot: Bool[Array, "..."], dimensions: int, bounded: bool
) -> Slices:
    """With the hot pixels and the mask put back. If `bounded`, a magnitude gets no holes."""

    def one(new: Array, old: Array, hot: Array) -> Array:
        masked, kept = (resized(m.astype(old.real.dtype), new.shape) for m in (~jnp.isfinite(old), hot))
        if bounded and not jnp.iscomplexobj(old):
            new = jnp.maximum(new, resized(lowest_means(old), new.shape))
        lone = resized(jnp.where(hot, old, 0), new.shape)
        new = (1 - kept) * new + (lone if jnp.iscomplexobj(new) else lone.real)
        return jnp.where(masked > 0, jnp.nan, new)

    return _each_slice(one, dimensions, values, slices, hot)


def _each_slice(function: Callable[..., Any], dimensions: int, *slices: Array) -> Any:
    batch, shape = slices[0].shape[:-dimensions], slices[0].shape[-dimensions:]
    return each(lambda item: function(*item), slices, batch, _WORKING_SLICES * math.prod(shape))
