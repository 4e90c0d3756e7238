"""An image's samples as plain arrays in .npz, .npy, MATLAB or HDF5: with frequencies, or Cartesian."""

import math
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from .._base.errors import InputError
from ._disk import MAX_FREQUENCIES, check_size, quoted
from ._samples import joined, numbers
from ._scan import (
    CENTRED,
    NOT_CENTRED,
    Index,
    Layout,
    Scan,
    Slice,
    cartesian_slice,
    central_share,
    check_extent,
    pooled_power,
    taken_slice,
    twice_the_band,
)
from ._stack import Stack, no_volume
from ._stored import Archive, Stored

Sides = tuple[float, ...]
_SAMPLES = ("samples", "kspace", "ksp", "kdata", "data")
_FREQUENCIES = ("frequencies", "trajectory", "traj", "ktraj", "coord", "coords", "k")
_SHORTEST = 8  # samples along a side, under which it is likelier to be the channels
_THIRD_AXIS = 0.85  # a `central_share` that no array of coils has
_A_VOLUME = (
    "The samples also peak along the axis that was taken for the channels: for a 3D scan, give --volume."
)


def only_array(archive: Archive, usual: tuple[str, ...], option: str) -> Stored:
    """The array that has one of the usual names, or else the only one that is more than a few numbers."""
    named = [name for name in usual if name in archive]
    candidates = named[:1] or archive.names
    if len(candidates) > 1:
        candidates = [name for name in candidates if _is_large(archive, name)]
    if len(candidates) != 1:
        listing = ", ".join(map(quoted, archive.names[:12])) or "no arrays"
        raise InputError(f"{archive.path} holds {listing}, and none is named {usual[0]!r}: {option}.")
    return archive[candidates[0]]


def _is_large(archive: Archive, name: str) -> bool:
    try:
        return sum(size > 3 for size in archive[name].shape) > 1
    except InputError:  # text, say
        return False


def frequency_table(stored: Stored) -> Float[np.ndarray, "*points columns"]:
    """With the two or three columns last. Complex numbers are k0 + i k1."""
    check_size(stored.label, stored.shape, "use fewer", 3 * MAX_FREQUENCIES)
    array = numbers(stored, stored[:], real=False).squeeze()
    if np.imag(array).any():
        return np.stack([np.real(array), np.imag(array)], axis=-1)
    if array.ndim < 2 or not {array.shape[0], array.shape[-1]} & {2, 3}:
        remedy = "for a signal, use `jaxrecon reconstruct`" if array.ndim < 2 else "give them as (N, 2)"
        raise InputError(
            f"{stored.label} has shape {stored.shape}, which is not that of an image's frequencies: {remedy}."
        )
    return np.real(array) if array.shape[-1] in (2, 3) else np.moveaxis(np.real(array), 0, -1)


def open_plain(
    archive: Archive,
    samples: str | None,
    frequencies: str | None,
    trajectory: np.ndarray | None,
    fov: Sides | None,
    volume: bool,
) -> Scan:
    """`trajectory` is a table of frequencies from another file."""
    stored = _samples(archive, samples)
    if trajectory is None:
        trajectory = _own_table(archive, frequencies, stored)
    flat = [] if trajectory is None else _flat_columns(trajectory)
    dimensions = 2 + volume if trajectory is None else trajectory.shape[-1] - len(flat)
    if volume and dimensions == 2:
        raise no_volume(archive.path)
    if fov is None and "fov" in archive:
        label = archive["fov"].label
        check_size(label, archive["fov"].shape, "give one number, or one for each axis", 3)
        fov = sides_of(
            numbers(archive["fov"], archive["fov"][:], real=True).ravel()[:dimensions].tolist(), label
        )
    fov = fov or (1.0,)
    if trajectory is None:
        return _cartesian(archive, stored, _for_each_axis(fov, dimensions))
    return _scattered(archive, stored, np.delete(trajectory, flat, axis=-1), fov, volume)


def _flat_columns(table: Float[np.ndarray, "*points columns"]) -> list[int]:
    """The one of three to leave out, if any is constant."""
    ranges = np.ptp(np.nan_to_num(table).reshape(-1, table.shape[-1]), axis=0)
    return np.flatnonzero(ranges == 0)[-1:].tolist() if len(ranges) == 3 else []


def _for_each_axis(fov: Sides, dimensions: int) -> Sides:
    if len(fov) not in (1, dimensions):
        raise InputError(f"The field of view has {len(fov)} sides: give one, or {dimensions} for this scan.")
    return fov * (dimensions // len(fov))


def _samples(archive: Archive, name: str | None) -> Stored:
    """One array, or two for the real and imaginary parts."""
    parts = (
        ["real", "imag"]
        if name is None and "real" in archive and "imag" in archive
        else (name or "").split(",")
    )
    if len(parts) == 2:
        return joined([archive[part] for part in parts], None)
    return (
        only_array(archive, _SAMPLES, "name it with --samples") if name is None else archive[name]
    ).paired()


def _own_table(
    archive: Archive, name: str | None, samples: Stored
) -> Float[np.ndarray, "*points columns"] | None:
    """The frequencies in the samples' own file. `kx` and `ky` may also be just the axes of a grid."""
    name = name or next((n for n in _FREQUENCIES if n in archive and math.prod(archive[n].shape) > 1), None)
    if name is not None:
        return frequency_table(archive[name])
    if "kx" not in archive or "ky" not in archive:
        return None
    down, across = (numbers(archive[axis], archive[axis][:], real=True).squeeze() for axis in ("kx", "ky"))
    axes = down.ndim == 1 and sorted([down.size, across.size]) in map(
        sorted, (samples.shape[:2], samples.shape[-2:])
    )
    return None if axes or down.shape != across.shape else np.stack([down, across], axis=-1)


def sides_of(values: list[float], label: str) -> Sides:
    """Up to three numbers, checked."""
    if len(values) not in (1, 2, 3) or not all(0 < value < math.inf for value in values):
        raise InputError(f"{label} must be one number, or one for each axis, above 0.")
    return tuple(values)


class _Images:
    """An array of samples, whose points come last with the channels before them, or first as in MATLAB."""

    def __init__(self, path: Path, stored: Stored, point_axes: int, points_first: bool):
        self._stored, self._first = stored.transposed() if points_first else stored, points_first
        shape = self._stored.shape
        self.points, rest = shape[len(shape) - point_axes :], shape[: len(shape) - point_axes]
        self.batch, self.channels, self.channel_axis = rest[:-1], math.prod(rest[-1:]), bool(rest)
        check_extent(path, self.batch, self.channels, self.points)

    def __getitem__(self, index: Index) -> Complex[np.ndarray, "channels *points"]:
        rest = [slice(None)] * (len(self._stored.shape) - len(index))
        block = self._stored.read((*(slice(i, i + 1) for i in index), *rest))
        if block.dtype.kind not in "biufc":
            raise InputError(f"{self._stored.label} must hold numbers: check the names.")
        block = block.reshape(self.channels, *self.points).astype(np.result_type(block, np.complex64))
        return np.moveaxis(block.T, -1, 0) if self._first else block


def _scattered(
    archive: Archive, stored: Stored, table: Float[np.ndarray, "*points columns"], fov: Sides, volume: bool
) -> Scan:
    path, shape, points = archive.path, stored.shape, table.shape[:-1]
    k = table.reshape(-1, table.shape[-1])
    orders = [(own, first) for first in (archive.matlab, not archive.matlab) for own in (points, (len(k),))]
    fitting = [
        (own, first) for own, first in orders if (shape[: len(own)] if first else shape[-len(own) :]) == own
    ]
    if not fitting:
        raise InputError(
            f"{stored.label} has shape {shape}, which does not begin or end with the frequencies' {points}."
        )
    images = _Images(path, stored, len(fitting[0][0]), fitting[0][1])
    if archive.matlab and fitting[0][0] != points:  # MATLAB flattens with the first axis fastest
        k = table.reshape(-1, table.shape[-1], order="F")
    layout = Layout(channel_axis=images.channel_axis and not archive.matlab)
    if k.shape[1] == 3 and not volume and not images.batch:
        plane = _for_each_axis(fov[:2], 2)  # a stack's third column counts its planes
        if stack := Stack.of((k * (*plane, 1), images[()].reshape(images.channels, -1))):
            return _of_stack(path, stack, plane)
    fov = _for_each_axis(fov, k.shape[1])

    def read(index: Index) -> Slice:
        return taken_slice(k, images[index].reshape(images.channels, -1))

    return Scan(images.batch, images.channels, fov, fov, twice_the_band(path, k * fov), read, _layout=layout)


def _of_stack(path: Path, stack: Stack, fov: Sides) -> Scan:
    def read(index: Index) -> Slice:
        return taken_slice(stack.cycles / fov, stack.samples[index[0]])

    (count, channels, _), size = stack.samples.shape, twice_the_band(path, stack.cycles)
    layout = Layout(("depth",), stack.plane)
    return Scan((count,), channels, fov, fov, size, read, notes=(stack.note,), _layout=layout)


def _cartesian(archive: Archive, stored: Stored, fov: Sides) -> Scan:
    grid = stored.shape[: len(fov)] if archive.matlab else stored.shape[-len(fov) :]
    if len(grid) < len(fov) or min(grid) < len(fov):
        raise InputError(
            f"{stored.label} has shape {stored.shape}, which is no Cartesian grid of {len(fov)} axes, and "
            "there are no frequencies: give their file with --trajectory."
        )
    images, shift, notes = _arrangement(archive, stored, len(fov))

    def read(index: Index) -> Slice:
        array = images[index]
        return cartesian_slice(np.fft.fftshift(array, range(1, array.ndim)) if shift else array, fov)

    size = tuple(2 * count for count in images.points)
    warnings = (_A_VOLUME,) * (len(fov) == 2 and _peak_in_the_middle(images))
    return Scan(images.batch, images.channels, fov, fov, size, read, notes=notes, warnings=warnings)


def _peak_in_the_middle(images: _Images) -> bool:
    """Whether the channels do, as the planes of a volume's spectrum would."""
    if images.channels < _SHORTEST:
        return False
    array = images[tuple(count // 2 for count in images.batch)]
    powers = (abs(np.nan_to_num(array, posinf=0, neginf=0).astype(complex)) ** 2).sum(axis=(1, 2))
    return bool(powers.any()) and central_share(powers) > _THIRD_AXIS


def _arrangement(archive: Archive, stored: Stored, axes: int) -> tuple[_Images, bool, tuple[str, ...]]:
    """The images, whether frequency 0 is their first entry, and notes. The grid is where the samples peak."""
    count = "two" if axes == 2 else "three"
    grids = {f"first {count}": (stored, True), f"last {count}": (stored, False)}
    grids = grids if archive.matlab else dict(reversed(grids.items()))
    if len(stored.shape) > axes + 1:
        grids[f"{count} before the last"] = stored.moved(-1, -axes - 1), False
    for place, (name, (array, first)) in enumerate(grids.items()):
        if min(array.shape[:axes] if first else array.shape[-axes:]) >= _SHORTEST:
            images = _Images(archive.path, array, axes, first)
            notes = (f"The grid was taken to be the {name} axes, along which the samples peak.",) * (
                place > 0
            )
            powers = pooled_power(images.__getitem__, images.batch)
            if central_share(powers) >= CENTRED:
                return images, False, notes
            if central_share(np.fft.fftshift(powers)) >= CENTRED:
                return (
                    images,
                    True,
                    (*notes, "The samples peak at a corner, which was taken for frequency 0."),
                )
    return _Images(archive.path, stored, axes, archive.matlab), False, (NOT_CENTRED,)
