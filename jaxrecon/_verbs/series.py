"""Many slices or volumes that are given as pixels, and are unrung alike."""

import dataclasses
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Inexact, Int

from .._base.batching import each
from .._base.compiling import quick_jit
from .._base.cores import side_by_side, usable_cores
from .._base.memory import items_at_once
from .._base.status import Status, flag
from .._base.tracing import at_top_level, on_cpu, pinned, traced
from .._image.grid import Sizes
from .._image.method import ImageMethod
from .._image.pixels import (
    Pixels,
    filled,
    hot_pixels,
    is_interpolated,
    is_wrapped,
    lowest_means,
    measured_lines,
    merged_frequencies,
    resized,
)
from .._image.result import Image, finished
from .._image.scanner import Scanner
from .._methods.frame import Frame
from .blocks import Blocks, is_large
from .dft import choice, scan_of, scanner_of
from .image import for_tracing, soonest

_AT_ONCE = 1 << 19  # working pixels for each call on a CPU, which would else spend a third of it on paging
_CALLS = 4  # for each core, under which it is better to keep them all busy with single slices
_LIGHTER = 0.25  # a pixel's work, next to that in `reconstruct_image`: it is real, and its settings are given


class Series:
    """The settings are chosen on the strongest slice. Axes that a slice does not have are a batch."""

    def __init__(
        self,
        strongest: Inexact[ArrayLike, "*size"],
        method: ImageMethod,
        shape: Sizes | None = None,
        fov: Sequence[float] | None = None,
        real: bool = False,
    ):
        """By default the result has the slices' own pixels, which are square."""
        size, dtype = np.shape(strongest), jnp.result_type(strongest)
        options = shape or size, fov or size
        self._blocks = None
        regular, _, _, self._doubts = soonest(_inspected, math.prod(size), strongest)(strongest)
        measured, real = measured_lines(strongest), real or dtype.kind != "c"
        if is_large(size, 1) and not traced((strongest, method)) and at_top_level():
            self._blocks = Blocks(np.asarray(regular)[None], np.asarray(measured), method, *options, real)
            return
        self._scanner = scanner_of(measured, *options, dtype, real)
        pixels: Any = regular if traced(regular) else np.asarray(regular)
        self._choice = choice(self._scanner, pixels[None], method)

    def __call__(self, slices: Inexact[ArrayLike, "*batch_and_size"]) -> Image:
        """All at once, under any transformation. The image has no `x` and no `edges`."""
        return self._labelled(_unrung(*self._arguments(slices, False)))

    def one_by_one(
        self, read: Callable[[int], np.ndarray], count: int, with_edges: bool
    ) -> Generator[Image, None, None]:
        """The image of each `read(number)`, on the host. All cores and devices work ahead."""
        if self._blocks is not None:
            yield from (self._through(self._blocks, read(number), with_edges) for number in range(count))
            return
        pixels = math.prod(self._scanner.pattern.grid.size)
        first = read(0)
        if on_cpu():
            size = _chunk_size(count, pixels)
        else:
            size = items_at_once(_unrung.memory(*self._arguments(first[None], with_edges)))
            size = min(size, math.ceil(count / jax.local_device_count()))
        chunks = (
            np.stack([read(min(number, count - 1)) for number in range(start, start + size)])
            for start in range(0, count, size)
        )
        like = self._arguments(np.stack([first] * size), with_edges)
        program = soonest(_unrung, _LIGHTER * count * pixels, *like)
        need = _unrung.memory(*like)
        results = side_by_side(lambda chunk: program(chunk, *like[1:]), chunks, need, jax.local_devices())
        for start, images in zip(range(0, count, size), results, strict=True):
            for row in range(min(size, count - start)):
                yield self._labelled(jax.tree.map(lambda array, row=row: array[row], images))

    def _arguments(self, slices: Any, with_edges: bool) -> tuple[Any, ...]:
        method = for_tracing(self._choice.method, self._scanner.gain.dtype)
        return slices, self._scanner, method, self._doubts, self._choice.status, with_edges

    def _labelled(self, image: Image) -> Image:
        return dataclasses.replace(image, method=self._choice.method, noise=self._choice.noise)

    def _through(self, blocks: Blocks, volume: np.ndarray, with_edges: bool) -> Image:
        regular, hot, wrapped, _ = _inspected(volume)
        image = blocks(np.asarray(regular)[None], with_edges)
        values = _mended(
            image.values[0], volume, regular, hot, for_tracing(blocks.method, np.real(volume).dtype)
        )
        status = image.status | wrapped | self._doubts
        return jax.device_get(dataclasses.replace(image, values=values, magnitude=abs(values), status=status))


def _chunk_size(count: int, pixels: int) -> int:
    """On a CPU."""
    size = max(_AT_ONCE // pixels, 1)
    return size if count >= _CALLS * usable_cores() * size else 1


def _regular(pixels: Pixels) -> tuple[Pixels, Bool[Array, "*shape"], Int[Array, ""]]:
    """The slice with its mask and its hot pixels filled in; where the hot ones are; and its status bits."""
    masked = ~jnp.isfinite(pixels)
    hot = hot_pixels(filled(pixels, masked)) & ~masked
    regular = filled(pixels, masked | hot)
    return regular, hot, flag(Status.WRAPPED, is_wrapped(regular))


@quick_jit(hasty=False)
@pinned
def _inspected(pixels: Pixels) -> tuple[Pixels, Bool[Array, "*shape"], Int[Array, ""], Int[Array, ""]]:
    """The same, and the bits that the strongest slice shows for all. A weak one may just be smooth."""
    regular, hot, wrapped = _regular(jax.lax.stop_gradient(pixels))
    return regular, hot, wrapped, flag(Status.INTERPOLATED, is_interpolated(regular))


def _batch_axes(slices: Any, scanner: Scanner, *_: Any) -> tuple[slice]:
    return (np.s_[: -len(scanner.pattern.grid.size)],)


@quick_jit("with_edges", hasty=False, batch_axes=_batch_axes)
@pinned
def _unrung(
    slices: Inexact[Array, "*batch_and_size"],
    scanner: Scanner,
    method: ImageMethod,
    doubts: Int[Array, ""],
    errors: Int[Array, ""],
    with_edges: bool,
) -> Image:
    def one(pixels: Pixels) -> Image:
        regular, hot, wrapped = _regular(pixels)
        scan = scan_of(scanner, regular[None])
        status, forced = (
            doubts | errors | wrapped | method.validity(),
            scanner.real and jnp.iscomplexobj(pixels),
        )
        image = finished(scan, method.picture(scan), status, channel_axis=False, may_misfit=forced)
        values = _mended(image.values, pixels, regular, hot, method)
        edges = image.edges if with_edges else None
        return dataclasses.replace(image, values=values, magnitude=abs(values), edges=edges)

    return each(one, slices, slices.shape[: -len(scanner.pattern.grid.size)])


@jax.jit
@pinned
def _mended(means: Array, given: Pixels, regular: Pixels, hot: Array, method: ImageMethod) -> Array:
    """With what is no Fourier series put back: the highest frequency, the hot pixels and the mask."""
    denoise, is_real = getattr(method, "denoise", None), not jnp.iscomplexobj(given)
    if is_real and means.shape == given.shape and denoise is not None:
        means += jnp.asarray(1 - denoise, means.dtype) * merged_frequencies(means, regular)
    if is_real and not isinstance(method, Frame):  # a magnitude gets no holes
        means = jnp.maximum(means, resized(lowest_means(given), means.shape))
    masked, kept = (resized(m.astype(given.real.dtype), means.shape) for m in (~jnp.isfinite(given), hot))
    lone = resized(jnp.where(hot, given, 0), means.shape)
    means = (1 - kept) * means + (lone if jnp.iscomplexobj(means) else lone.real)
    return jnp.where(masked > 0, jnp.nan, means)
