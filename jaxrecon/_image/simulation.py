"""Training data from the caller's own pictures: coils, samples, and the truth on a coarser grid."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from .._base.arrays import Numbers, as_array, whole_number
from .._base.errors import InputError
from .._base.tracing import concrete
from .arguments import as_points, as_shape
from .encoding import Encoding
from .pixels import resized

_RING = 0.75  # fields of view from the centre, so that no coil lies in a corner
_LOOP = 0.5  # the radius of each
_TILT = 0.5  # in a volume, by which the coils lie above and below the middle in turn
_CYCLES = 0.4  # of a coil's phase, over a field of view of distance


def simulate(
    pixels: Numbers,
    frequencies: Numbers,
    *,
    fov: Numbers = 1.0,
    sensitivities: Numbers | None = None,
    noise: Numbers = 0.0,
    seed: Any = 0,
) -> Complex[Array, "... n"]:
    """The samples of images or volumes, as `Encoding` gives them. It works under `jit` and `grad`.

    Give pixels that are two or three times as fine as those to be reconstructed. On the same grid the
    samples would fit the model exactly, as no measured ones do, and every method would look too good. An odd
    number of them ends exactly at the border of `fov`.

    Args:
        pixels: shape (..., *size). Axes in front are a batch.
        frequencies: shape (N, 2) or (N, 3), in cycles per unit of x.
        fov: the sides of the box that the pixels fill.
        sensitivities: shape (channels, *size), on any grid.
        noise: the rms of the complex Gaussian noise in each sample.
        seed: a whole number, or a key of JAX's.

    Returns:
        Shape (..., channels, N). Without maps a batch has one channel, so that its images stay apart, and a
        single image has shape (N,).

    >>> simulate(np.ones((5, 8, 8)), [[0.0, 0.0], [1.0, 0.0]]).shape
    (5, 1, 2)
    """
    k, array = as_points(frequencies), as_array("pixels", pixels, complex_ok=True)
    dimensions, level = k.shape[1], as_array("noise", noise)
    if array.ndim < dimensions:
        raise InputError(f"`pixels` has shape {array.shape}: these frequencies need {dimensions} axes.")
    if level.ndim or not ((known := concrete(level)) is None or 0 <= known < np.inf):
        raise InputError(f"`noise` is {noise}: give one number that is finite, and not negative.")
    samples = Encoding(k, array.shape[-dimensions:], fov=fov, sensitivities=sensitivities)(array)
    samples = samples[..., None, :] if sensitivities is None and array.ndim > dimensions else samples
    key = (
        jax.random.key(seed)
        if jnp.ndim(seed) == 0 and jnp.issubdtype(jax.typeof(seed).dtype, np.integer)
        else seed
    )
    return samples + level.astype(samples.real.dtype) * jax.random.normal(key, samples.shape, samples.dtype)


def coils(count: int, shape: int | Sequence[int]) -> Complex[np.ndarray, "count *shape"]:
    """Smooth sensitivities of loops around the field of view, whose squares add up to 1.

    They are the same functions on every grid. One number for `shape` means a square.

    >>> coils(4, (8, 6)).shape
    (4, 8, 6)
    """
    size = as_shape(shape, max(np.size(shape), 2) if np.size(shape) <= 3 else 3)
    turns = np.arange(whole_number("count", count, 1)) / count
    around = np.exp(2j * np.pi * turns)
    places = _RING * np.stack([np.real(around), np.imag(around), _TILT * (-1) ** np.arange(count)], axis=1)
    x = np.stack(np.meshgrid(*((np.arange(n) - n // 2) / n for n in size), indexing="ij"), axis=-1)
    distances = np.linalg.norm(x[..., None, :] - places[:, : len(size)], axis=-1)
    maps = (1 + (distances / _LOOP) ** 2) ** -1.5 * np.exp(2j * np.pi * (turns + _CYCLES * distances))
    return np.moveaxis(maps / np.linalg.norm(maps, axis=-1, keepdims=True), -1, 0)


def pixel_means(pixels: Numbers, shape: Sequence[int]) -> Inexact[Array, "..."]:
    """The means over other pixels, along the last axes: the truth for a reconstruction of this `shape`.

    Both grids have pixel n // 2 at their centre, which the plain means of blocks do not.

    >>> pixel_means(np.ones((5, 9, 9)), (3, 3)).shape
    (5, 3, 3)
    """
    array = jnp.asarray(as_array("pixels", pixels, complex_ok=True))
    size = as_shape(shape, max(np.size(shape), 2) if np.size(shape) <= 3 else 3)
    if array.ndim < len(size):
        raise InputError(f"`pixels` has shape {array.shape}, with fewer axes than `shape`, {size}.")
    return resized(array.astype(jnp.result_type(array, float)), (*array.shape[: -len(size)], *size))
