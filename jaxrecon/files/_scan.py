"""What every reader of images returns, and what they share: Cartesian arrays, and stacks of slices."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from .._base.axes import centred_lattice
from .._base.errors import InputError
from .._base.strays import FEW_CYCLES, strays
from ._disk import MAX_FREQUENCIES, check_size

Index = tuple[int, ...]
_T = TypeVar("_T")
MAX_SLICES = 1 << 20
MAX_SLICE_ENTRIES = 1 << 26  # the samples of one image, or of one volume, over all channels
CENTRED = 0.4  # the `central_share` that a spectrum has, and an image or noise has not
NOT_CENTRED = "The samples do not peak in the middle, as a Cartesian spectrum does: check what they are."
_POOLED = 16  # images, from all over a batch, that show how its arrays are laid out
_MOST_TRIED = 4096  # to find them
_PEAK = 30.0  # times the power of its neighbours, beyond which a sample counts no more


class Slice(NamedTuple):
    """The samples of one image. `frequencies` are in cycles per unit of the scan's `fov`."""

    frequencies: Float[np.ndarray, "n d"]
    samples: Complex[np.ndarray, "channels n"]
    weights: Float[np.ndarray, "*#channels n"] | None = None


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the images lie in space, and in the file that they came from. For the writers."""

    axes: tuple[str, ...] | None = None  # the names of the batch's axes
    plane: tuple[int, int] = (0, 1)  # the image's axes among the three of space. A volume has all, in order
    affine: Float[np.ndarray, "4 4"] | None = None  # from (x0, x1, slice number or x2) to NIfTI's space
    in_patient: bool = False  # that space is the file's own. If not, only the sizes of the voxels are known
    millimetres: bool = False
    order: Int[np.ndarray, " slices"] | None = None  # in which the affine counts the slices
    stacks: str | None = None  # what the file holds, if that is more than one stack
    shown: range | None = None  # the slices of a slab that lie in the recon space
    depth: int | None = None  # and how many it has in all
    nifti: Any = None  # the input's own header, if its grid is to be kept
    upwards: bool = False  # a picture has axis 0 to the right and axis 1 upwards, not as a matrix has them
    channel_axis: bool = False  # the values have one even for one channel


@dataclasses.dataclass(frozen=True)
class Scan:
    """The images in a file, ready for `reconstruct_image`. `scan[index]` reads one of them, as a `Slice`.

    If they are volumes, `fov`, `view` and `size` have three entries, and the frequencies three columns.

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
        positions: (*batch, 3), where x = 0 lies in the patient, in millimetres to the left, the back and the
            head. None if the file does not say.
        directions: (*batch, axes, 3), likewise, in which the image's axes run.
    """

    batch: tuple[int, ...]
    channels: int
    fov: tuple[float, ...]
    view: tuple[float, ...]
    size: tuple[int, ...]
    _read: Callable[[Index], Slice]
    real: bool = False
    notes: tuple[str, ...] = ()
    whitening: Complex[np.ndarray, "channels channels"] | None = None
    _layout: Layout = dataclasses.field(default_factory=Layout)
    warnings: tuple[str, ...] = ()
    positions: Float[np.ndarray, "*batch 3"] | None = None
    directions: Float[np.ndarray, "*batch d 3"] | None = None
    _pixels: Inexact[np.ndarray, "..."] | None = None  # if the samples are their DFT
    _calibration: Callable[[Index], Slice | None] = lambda _: None  # an image's lines for that, if it has any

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
    return centred_lattice(shape).astype(float)


def first_sound(read: Callable[[Index], _T], batch: Index) -> _T:
    """`read` of the first image that it does not refuse. If it refuses all, it raises for the first."""
    for index in itertools.islice(np.ndindex(batch), _MOST_TRIED):
        with contextlib.suppress(InputError):
            return read(index)
    return read((0,) * len(batch))


def were_taken(samples: Complex[np.ndarray, "channels n"]) -> Bool[np.ndarray, " n"]:
    """A 0 in every channel stands for a sample that was not taken, unless the whole image is 0."""
    return (samples != 0).any(axis=0) | ~samples.any()


def taken_slice(frequencies: Float[np.ndarray, "n d"], samples: Complex[np.ndarray, "channels n"]) -> Slice:
    """With weight 0 for the samples that were not taken."""
    taken = were_taken(samples)
    return Slice(frequencies, samples, None if taken.all() else taken.astype(float))


def cartesian_slice(array: Complex[np.ndarray, "channels *size"], fov: tuple[float, ...]) -> Slice:
    """Frequency 0 is at index n // 2."""
    return taken_slice(whole_frequencies(array.shape[1:]) / fov, array.reshape(len(array), -1))


def pooled_power(
    read: Callable[[Index], Complex[np.ndarray, "channels *size"]], batch: Index
) -> Float[np.ndarray, "*size"]:
    """Of some images from all over the batch. Empty ones and values that are not finite do not count.

    Nor does a spike: no sample has much more power than the third largest around it.
    """
    from scipy.ndimage import rank_filter

    total, pooled = 0.0, 0
    for flat in np.random.default_rng(0).permutation(math.prod(batch))[:_MOST_TRIED]:
        array = read(tuple(int(i) for i in np.unravel_index(flat, batch)))
        power = (np.where(np.isfinite(array), abs(array.astype(complex)), 0) ** 2).sum(axis=0)
        total = total + np.minimum(power, _PEAK * rank_filter(power, -3, 3, mode="wrap"))
        pooled += power.any()
        if pooled == _POOLED:
            break
    return np.asarray(total)


def central_share(powers: Float[np.ndarray, "*size"]) -> float:
    """Within the middle quarter of every axis."""
    middle = tuple(slice(n // 2 - n // 8, n // 2 + n // 8 + 1) for n in powers.shape)
    return float(powers[middle].sum() / powers.sum()) if powers.any() else 1.0


def check_strays(path: Path | str, frequencies: Float[np.ndarray, "n axes"], least: float = 0.0) -> None:
    """Refuse a few frequencies that lie far beyond the others, and beyond `least`."""
    if (stray := strays(frequencies, least)).any():
        values = ", ".join(f"{value:.4g}" for value in frequencies[stray][0])
        raise InputError(
            f"Frequency {stray.argmax()} of {path} is ({values}), far beyond the others, which reach "
            f"{np.nanmax(abs(frequencies[~stray])):.4g}: mend it, or remove it."
        )


def twice_the_band(path: Path, cycles: Float[np.ndarray, "n d"]) -> tuple[int, ...]:
    """The size for frequencies in cycles per view: square, unless they clearly are not."""
    check_strays(path, cycles, FEW_CYCLES)
    bands = 2 * np.nan_to_num(abs(cycles), nan=0, posinf=0).max(axis=0)
    if bands.max() > MAX_FREQUENCIES:
        raise InputError(
            f"The frequencies in {path} reach {bands.max() / 2:.3g} cycles: check their units and --fov."
        )
    bands = np.full_like(bands, bands.max()) if bands.min() > 0.9 * bands.max() else bands
    return tuple(max(4 * math.ceil(band / 2 - 0.01), 16) for band in bands)
