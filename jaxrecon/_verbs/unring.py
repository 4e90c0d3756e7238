"""`unring`: take the ringing out of images that are given as pixels."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._base.arrays import Numbers, as_array
from .._base.compiling import quick_jit
from .._base.cores import within_reach
from .._base.errors import InputError
from .._base.sharding import on_their_device, placed
from .._base.status import Status, report
from .._base.tracing import at_top_level, traced
from .._image import diagnosis
from .._methods.auto import Auto
from .blocks import is_large
from .series import Series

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


@on_their_device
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
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if exact else jnp.promote_types(array.dtype, np.float32))
    # The host hands out the slices, unless the caller has. Blocks of a large volume always go through it.
    large = (
        is_large([array.shape[axis] for axis in plane], 1) and not traced((array, method)) and at_top_level()
    )
    xp: Any = np if large or within_reach((array, method)) else jnp
    slices = xp.moveaxis(xp.asarray(array).astype(dtype), plane, last)
    values, status = _through_host(slices, count, method) if xp is np else _in_place(slices, count, method)
    if throw:
        report(status, None, MESSAGES, "slices" if count == 2 else "volumes")
    values = xp.moveaxis(values, last, plane)
    return (
        placed(values, array.sharding)
        if large and isinstance(array, jax.Array) and array.committed
        else jnp.asarray(values)
    )


def _through_host(slices: np.ndarray, dimensions: int, method: Auto) -> tuple[Any, Any]:
    stack = slices.reshape(-1, *slices.shape[-dimensions:])
    with jax.set_mesh(None):
        series = Series(stack[_strengths(stack, dimensions).argmax()], method)
        images = series.one_by_one(stack.__getitem__, len(stack), False)
        values, status = map(np.stack, zip(*((image.values, image.status) for image in images), strict=True))
    return values.reshape(slices.shape), status.reshape(slices.shape[:-dimensions])


def _in_place(slices: Array, dimensions: int, method: Auto) -> tuple[Any, Any]:
    image = Series(_strongest(slices, dimensions), method)(slices)
    return image.values, image.status


@quick_jit("dimensions", hasty=False)
def _strongest(slices: Array, dimensions: int) -> Array:
    """By a sum over the batch, which moves only one slice between devices."""
    strengths = _strengths(slices, dimensions)
    chosen = jnp.arange(strengths.size).reshape(strengths.shape) == strengths.argmax()
    return jnp.where(chosen[..., *[None] * dimensions], slices, 0).sum(axis=range(strengths.ndim))


def _strengths(slices: Any, dimensions: int) -> Any:
    xp = slices.__array_namespace__()
    return xp.where(xp.isfinite(slices), abs(slices), 0).sum(axis=tuple(range(-dimensions, 0)))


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
