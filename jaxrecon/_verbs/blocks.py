"""A volume that is too large to be worked on at once, in blocks that overlap.

An edge rings far beyond its block. So the blocks only supply a smooth image, blended where they overlap, and
the samples are then put back into the whole of it. What was measured thus has no seams at all.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from .._base.axes import along
from .._base.compiling import quick_jit
from .._base.cores import side_by_side
from .._base.progress import track
from .._base.settings import replace
from .._base.status import Status
from .._base.tracing import pinned
from .._image.diagnosis import edge_map
from .._image.edge_adaptive import EdgeAdaptive
from .._image.grid import Grid, Sizes
from .._image.means import undimmed_means
from .._image.method import ImageMethod
from .._image.pixels import resized
from .._image.result import Image
from .._image.scanner import Scanner
from .._image.tiling import Corner, Tiling, Volumes
from .._methods.auto import Auto
from .._methods.frame import Frame
from .dft import choice, scan_of, scanner_of
from .image import for_tracing

MOST_CELLS = 3 << 20  # times the channels, to work on at once. They take about 6 GB
_FOR_THE_PRIOR = 2  # further channels, which its memory amounts to
_FOR_A_BLOCK = 0.5  # of all that, since the whole volume is kept beside it
_BLURRED = 0.5  # of a block's cycles, on each side
_FAINTEST = 1e-4  # of the volume's rms, below which a block counts as empty


def is_large(cells: Sequence[float], channels: int) -> bool:
    """Whether it takes blocks, for a band that resolves so many cells."""
    return len(cells) == 3 and math.prod(cells) * (channels + _FOR_THE_PRIOR) > MOST_CELLS


class Blocks:
    """For plain volumes of one size. The settings are chosen on the strongest."""

    def __init__(
        self,
        strongest: Volumes,
        measured: Bool[np.ndarray, "*size"],
        method: ImageMethod,
        shape: Sizes,
        fov: Sequence[float],
        real: bool,
    ):
        """`measured` says where the volumes' DFT is, and has frequency 0 in the middle."""
        cells, self._measured, self._shape = strongest.shape[1:], measured, shape
        self._tiling = Tiling(cells, _FOR_A_BLOCK * MOST_CELLS / (len(strongest) + _FOR_THE_PRIOR))
        block, finer = np.array(self._tiling.block), np.where(np.greater(shape, cells), 2, 1)
        own = _within(measured, self._tiling.block)
        sides, pixels = (block / cells * fov).tolist(), tuple((finer * block).tolist())
        self._scanner = scanner_of(own, pixels, sides, strongest.dtype, real)
        self._grid = dataclasses.replace(self._scanner.pattern.grid, shape=tuple((finer * cells).tolist()))

        noisier = math.sqrt(math.prod(cells) / block.prod())  # a sample of the whole sums more of the noise
        self.method, self._noise, self._status = method, None, int(method.validity())
        if isinstance(method, Auto):
            self._choose(method, strongest, noisier)

    def _choose(self, method: Auto, volume: Volumes, noisier: float) -> None:
        """The noise is that of the quietest block, and the priors are tried on the busiest."""
        corners = sorted(self._tiling.corners, key=lambda corner: _change(self._tiling.cut(volume, corner)))
        quiet, busy = (self._tiling.cut(volume, corners[end]) for end in (0, -1))
        if method.noise is not None:
            method = replace(method, noise=method.noise / noisier)
        elif len(corners) > 1:
            method = replace(method, noise=choice(self._scanner, quiet, method).noise)
        chosen, noise, _ = jax.device_get(choice(self._scanner, busy, method))
        self.method, self._noise = _carried(chosen, _sizes(busy), _sizes(volume)), noise * noisier

    def __call__(self, volume: Volumes, with_edges: bool) -> Image:
        """On the host, with an axis of channels, and with no `x`."""
        smooth, means, edges = self._blended(volume, with_edges)
        cells, kept = volume.shape[1:], _share_to_keep(self.method)
        spectra = _along_axes(volume, _transforms(Grid.plain(cells), cells)) * self._measured[None]
        lacking = spectra - _along_axes(smooth, _transforms(self._grid, cells)) * self._measured[None]
        restored = kept * _along_axes(lacking, _means_of_waves(self._grid, cells))
        means += restored if np.iscomplexobj(means) else restored.real

        values = np.stack([resized(channel, self._shape) for channel in means])
        residual = (1 - kept) * np.linalg.norm(lacking) / (np.linalg.norm(spectra) or 1)
        status = self._status | Status.DIVERGED.value * (not np.isfinite(values).all())
        fields: tuple[Any, ...] = (
            values,
            np.linalg.norm(values, axis=0),
            (),
            None if edges is None else np.asarray(resized(edges[0], self._shape)),
            self.method,
            self._noise,
            np.asarray(residual, np.real(values).dtype),
            np.asarray(status, np.int32),
        )
        return Image(*fields)

    def _blended(self, volume: Volumes, with_edges: bool) -> tuple[Volumes, Volumes, Volumes | None]:
        """The smooth image on the working grid, its means over the pixels, and its edges."""
        grid, real, whole = self._grid, np.real(volume).dtype, _sizes(volume)
        dtype = real if self._scanner.real else np.result_type(real, np.complex64)
        smooth, means = (np.zeros((len(volume), *size), dtype) for size in (grid.size, grid.shape))
        totals = smooth, means, np.zeros((1, *grid.shape), real) if with_edges else None
        if _is_plain(method := self.method):  # the samples alone make it
            return totals
        method = method if getattr(method, "denoise", None) is None else replace(method, denoise=1)

        def call(corner: Corner) -> tuple[Any, ...]:
            block = self._tiling.cut(volume, corner)
            own = for_tracing(_carried(method, whole, _sizes(block)), real)
            return self._scanner, block, own, real.type(whole[0] or 1), with_edges

        corners = self._tiling.corners
        need = _smooth.memory(*call(corners[0]))
        parts = side_by_side(lambda corner: _smooth(*call(corner)), corners, need, jax.local_devices())
        for corner, arrays in zip(track(corners, "Blocks", None), parts, strict=True):
            for total, block in zip(totals, arrays, strict=True):
                if total is not None:
                    self._tiling.blend(total, corner, block)
        return totals


@quick_jit("with_edges", hasty=False)
@pinned
def _smooth(
    scanner: Scanner,
    block: Inexact[Array, "channels *size"],
    method: ImageMethod,
    brightness: Float[Array, ""],
    with_edges: bool,
) -> tuple[Array, Array, Array | None]:
    scan, pattern = scan_of(scanner, block), scanner.pattern
    picture = method.picture(scan)
    images, unit = picture.images, scan.unit
    undimmed = picture.undimmed and not scanner.real
    means = undimmed_means(images, pattern) if undimmed else pattern.grid.blocks(images).mean(axis=-1)
    edges = pattern.grid.blocks(edge_map(unit / brightness * images, pattern.pixel)).max(axis=-1)
    return unit * images, unit * means, edges[None] if with_edges else None


def _within(measured: Bool[np.ndarray, "*size"], block: Sizes) -> Bool[np.ndarray, "*block"]:
    """The frequencies of a block that lie well within those of the volume. Cutting blurs the band's rim."""
    for axis, (side, count) in enumerate(zip(block, measured.shape, strict=True)):
        reach = _BLURRED * np.array([-1, 1])[:, None] * (side < count)
        near = np.round((np.arange(side) - side // 2 + reach) * count / side + count // 2).astype(int)
        inside = along(((near >= 0) & (near < count)).all(axis=0), axis, measured.ndim)
        measured = measured.take(near, axis, mode="clip").all(axis) & inside
    return measured


def _change(block: Volumes) -> float:
    return float(sum(abs(np.diff(block, axis=axis)).sum() for axis in range(1, block.ndim)))


def _sizes(volume: Volumes) -> tuple[float, float]:
    """The rms over all channels, and the same without their offsets."""
    wide = np.result_type(volume, float)
    offsets, spreads = np.transpose(
        [(abs(part.mean(dtype=wide)), part.astype(wide).std()) for part in volume]
    )
    return math.hypot(*offsets, *spreads), math.hypot(*spreads)


def _carried(method: ImageMethod, old: tuple[float, float], new: tuple[float, float]) -> ImageMethod:
    """A contrast is relative to an image's size. This one keeps its meaning from old `_sizes` to new."""
    if not isinstance(method, EdgeAdaptive):
        return method
    before, after = (sizes[method.denoise is not None] for sizes in (old, new))
    return replace(
        method, contrast=method.contrast * (before / max(after, _FAINTEST * before) if before else 1)
    )


def _is_plain(method: ImageMethod) -> bool:
    return isinstance(method, Frame) and method.modes is None


def _share_to_keep(method: Any) -> float:
    """Of what the smooth image leaves of the samples."""
    return float(_is_plain(method)) if getattr(method, "denoise", None) is None else 1 - float(method.denoise)


def _transforms(grid: Grid, cells: Sizes) -> list[Complex[np.ndarray, "_ _"]]:
    """Along each axis, from the working pixels to the centred DFT of so many cells."""
    matrices = []
    for axis, (count, pixels) in enumerate(zip(cells, grid.size, strict=True)):
        k = np.arange(count)[:, None] - count // 2
        damping = np.sinc(k / pixels * (grid.factors[axis] > 1))
        matrices.append(np.exp(-2j * np.pi * k * grid.centres(axis)) / pixels / damping)
    return matrices


def _means_of_waves(grid: Grid, cells: Sizes) -> list[Complex[np.ndarray, "_ _"]]:
    """Along each axis, from that DFT to the means over the caller's pixels."""
    matrices = []
    for axis, (count, pixels) in enumerate(zip(cells, grid.shape, strict=True)):
        k, x = np.arange(count) - count // 2, Grid.plain(grid.shape).centres(axis)[:, None]
        matrices.append(np.exp(2j * np.pi * k * x) * np.sinc(k / pixels * (grid.factors[axis] > 1)))
    return matrices


def _along_axes(volume: Volumes, matrices: list[Complex[np.ndarray, "_ _"]]) -> Volumes:
    """Channel by channel, to spare the memory."""

    def one(channel: np.ndarray) -> np.ndarray:
        for matrix in matrices:  # each moves its axis to the end
            channel = np.tensordot(channel, matrix.astype(np.result_type(volume, np.complex64)), (0, 1))
        return channel

    return np.stack([one(channel) for channel in volume])
