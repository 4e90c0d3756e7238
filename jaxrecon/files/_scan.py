"""What every reader of images returns, and what they share: Cartesian arrays, and stacks of slices."""

import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from .._base.errors import InputError
from ._disk import MAX_FREQUENCIES, check_size

Index = tuple[int, ...]
MAX_SLICES = 1 << 20
MAX_SLICE_ENTRIES = 1 << 26  # the samples of one image, or of one volume, over all channels
CENTRED = 0.4  # the `central_share` that a spectrum has, and an image or noise has not
NOT_CENTRED = "The samples do not peak in the middle, as a Cartesian spectrum does: check what they are."
_OFF_GRID = 1e-3  # cycles by which a plane of a stack may miss its place


class Slice(NamedTuple):
    """The samples of one image. `frequencies` are in cycles per unit of the scan's `fov`."""

    frequencies: Float[np.ndarray, "n 2"]
    samples: Complex[np.ndarray, "channels n"]
    weights: Float[np.ndarray, "*#channels n"] | None = None


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the images lie in space, and in the file that they came from. For the writers."""

    axes: tuple[str, ...] | None = None  # the names of the batch's axes
    plane: tuple[int, int] = (0, 1)  # the image's axes among the three of space
    affine: Float[np.ndarray, "4 4"] | None = None  # from (x0, x1, slice number) to a NIfTI file's space
    nifti: Any = None  # the input's own header, if its grid is to be kept
    upwards: bool = False  # a picture has axis 0 to the right and axis 1 upwards, not as a matrix has them
    channel_axis: bool = False  # the values have one even for one channel


@dataclasses.dataclass(frozen=True)
class Scan:
    """The images in a file, ready for `reconstruct_image`. `scan[index]` reads one of them, as a `Slice`.

    Attributes:
        batch: the shape of the slices, contrasts and so on; () for a single image.
        channels: how many each has.
        fov: the sides of the encoded space, on which the object lives.
        view: those of the recon space, the middle part that is meant to be shown.
        size: the pixels over `view` that suit the samples.
        real: the images are known to be real.
        notes: what had to be assumed, as sentences.
        whitening: the matrix that was applied to the channels, and that their sensitivities need too.
        warnings: what had to be guessed and may well be wrong, as sentences.
    """

    batch: tuple[int, ...]
    channels: int
    fov: tuple[float, float]
    view: tuple[float, float]
    size: tuple[int, int]
    _read: Callable[[Index], Slice]
    real: bool = False
    notes: tuple[str, ...] = ()
    whitening: Complex[np.ndarray, "channels channels"] | None = None
    _layout: Layout = dataclasses.field(default_factory=Layout)
    warnings: tuple[str, ...] = ()
    _pixels: Inexact[np.ndarray, "*batch n0 n1"] | None = None  # if the samples are their DFT

    def __getitem__(self, index: int | Index) -> Slice:
        index = index if isinstance(index, tuple) else (index,)
        if len(index) != len(self.batch):
            raise IndexError(f"The scan has the batch {self.batch}: give an index for each of its axes.")
        return self._read(tuple(range(n)[i] for n, i in zip(self.batch, index, strict=True)))


def check_extent(path: Path, batch: tuple[int, ...], channels: int, samples: tuple[int, ...]) -> None:
    """Refuse a scan that is empty or too large, before any of it is read."""
    if 0 in (*batch, channels, *samples):
        raise InputError(f"{path} holds no samples.")
    check_size(f"The batch in {path}", batch, "split it", MAX_SLICES)
    check_size(f"One image in {path}", (channels, *samples), "check its sizes", MAX_SLICE_ENTRIES)
    if len(samples) < 3:
        check_size(f"One channel in {path}", samples, "check its sizes", 4 * MAX_FREQUENCIES)


def whole_frequencies(shape: tuple[int, ...]) -> Float[np.ndarray, "n dimensions"]:
    """Of a Cartesian array that has frequency 0 at index n // 2."""
    return (np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2).astype(float)


def cartesian_slice(array: Complex[np.ndarray, "channels n0 n1"], fov: tuple[float, float]) -> Slice:
    """A 0 in every channel stands for a sample that was not taken."""
    samples = array.reshape(len(array), -1)
    taken = (samples != 0).any(axis=0)
    weights = None if taken.all() or not taken.any() else taken.astype(float)
    return Slice(whole_frequencies(array.shape[1:]) / fov, samples, weights)


def central_share(array: Complex[np.ndarray, "channels n0 n1"]) -> float:
    """Of the power, within the middle quarter of both axes."""
    powers = np.nan_to_num(abs(array.astype(complex)) ** 2, posinf=0).sum(axis=0)
    middle = tuple(slice(n // 2 - n // 8, n // 2 + n // 8 + 1) for n in powers.shape)
    return powers[middle].sum() / powers.sum() if powers.any() else 1.0


def twice_the_band(path: Path, cycles: Float[np.ndarray, "n 2"]) -> tuple[int, int]:
    """The size for frequencies in cycles per view: square, unless they clearly are not."""
    bands = 2 * np.nan_to_num(abs(cycles), nan=0, posinf=0).max(axis=0)
    if bands.max() > MAX_FREQUENCIES:
        raise InputError(
            f"The frequencies in {path} reach {bands.max() / 2:.3g} cycles: check their units and --fov."
        )
    bands = np.full(2, bands.max()) if bands.min() > 0.9 * bands.max() else bands
    down, across = (max(4 * math.ceil(band / 2 - 0.01), 16) for band in bands)
    return down, across


class Stack(NamedTuple):
    """Three-dimensional samples that are whole along one axis, so that an FFT parts them into slices."""

    axis: int
    cycles: Float[np.ndarray, "n 2"]  # within each slice
    samples: Complex[np.ndarray, "slices channels n"]

    @classmethod
    def of(
        cls, path: Path, cycles: Float[np.ndarray, "n 3"], samples: Complex[np.ndarray, "channels n"]
    ) -> "Stack":
        """`cycles` are per field of view."""
        for axis in (2, 1, 0):
            along, rest = cycles[:, axis] - cycles[:, axis].min(), np.delete(cycles, axis, axis=1)
            planes = np.round(along)
            count = int(planes.max()) + 1 if planes.max() < len(planes) else 0
            centred = abs(cycles[:, axis].min() + count / 2) <= 1
            if not (count and centred and len(planes) % count == 0 and abs(along - planes).max() < _OFF_GRID):
                continue
            order = np.lexsort((*np.round(rest, 3).T, planes)).reshape(count, -1)
            if np.ptp(rest[order], axis=0).max() < _OFF_GRID and (np.arange(count) == planes[order].T).all():
                places = (np.arange(count) - count // 2) / count
                waves = np.exp(2j * np.pi * np.outer(places, cycles[order[:, 0], axis]))
                waves = waves.astype(np.result_type(samples, np.complex64))
                return cls(axis, rest[order[0]], np.tensordot(waves, samples[:, order], (1, 1)))
        raise InputError(
            f"{path} is encoded in three dimensions, and no axis is fully sampled: "
            "only slices can be reconstructed."
        )

    @property
    def plane(self) -> tuple[int, int]:
        """The other two axes."""
        first, second = (axis for axis in range(3) if axis != self.axis)
        return first, second


def stacked(
    path: Path, volume: Callable[[Index], tuple[np.ndarray, np.ndarray]], batch: Index
) -> tuple[Stack, Callable[[Index], tuple[np.ndarray, np.ndarray]]]:
    """The first volume's stack, and the cycles and samples at (slice, *index), given those of each volume."""
    stack_at = functools.lru_cache(1)(lambda index: Stack.of(path, *volume(index)))
    first = stack_at((0,) * len(batch))

    def read(index: Index) -> tuple[np.ndarray, np.ndarray]:
        stack = stack_at(index[1:])
        if (stack.axis, len(stack.samples)) != (first.axis, len(first.samples)):
            raise InputError(f"The volumes in {path} are not all sampled alike: split the file.")
        return stack.cycles, stack.samples[index[0]]

    return first, read
