"""An image's samples as plain arrays in .npz, .npy, MATLAB or HDF5: with frequencies, or Cartesian."""

import math
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from .._base.errors import InputError
from ._disk import MAX_FREQUENCIES, check_size, quoted
from ._samples import numbers
from ._scan import Index, Layout, Scan, Slice, Stack, cartesian_slice, check_extent, twice_the_band
from ._stored import Archive, Stored

Sides = tuple[float, float]
_SAMPLES = ("samples", "kspace", "ksp", "kdata", "data")
_FREQUENCIES = ("frequencies", "trajectory", "traj", "ktraj", "coord", "coords", "k")
_CENTRED = (
    0.4  # of the power, which a spectrum has within a quarter of its band, and an image or noise has not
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
) -> Scan:
    """`trajectory` is a table of frequencies from another file."""
    stored = only_array(archive, _SAMPLES, "name it with --samples") if samples is None else archive[samples]
    frequencies = frequencies or next((name for name in _FREQUENCIES if name in archive), None)
    if trajectory is None and frequencies is not None:
        trajectory = frequency_table(archive[frequencies])
    if fov is None and "fov" in archive:
        check_size(archive["fov"].label, archive["fov"].shape, "give one number or two", 3)
        fov = sides_of(
            numbers(archive["fov"], archive["fov"][:], real=True).ravel()[:2].tolist(), archive["fov"].label
        )
    fov = fov or (1.0, 1.0)
    return (
        _cartesian(archive, stored, fov)
        if trajectory is None
        else _scattered(archive, stored, trajectory, fov)
    )


def sides_of(values: list[float], label: str) -> Sides:
    """One number or two, checked."""
    if len(values) not in (1, 2) or not all(0 < value < math.inf for value in values):
        raise InputError(f"{label} must be one number or two, above 0.")
    return values[0], values[-1]


class _Images:
    """An array of samples, whose points come last with the channels before them, or first as in MATLAB."""

    def __init__(self, path: Path, stored: Stored, point_axes: int, points_first: bool):
        self._stored, self._first = stored.transposed() if points_first else stored, points_first
        shape = self._stored.shape
        self._points, rest = shape[len(shape) - point_axes :], shape[: len(shape) - point_axes]
        self.batch, self.channels, self.channel_axis = rest[:-1], math.prod(rest[-1:]), bool(rest)
        check_extent(path, self.batch, self.channels, self._points)

    def __getitem__(self, index: Index) -> Complex[np.ndarray, "channels *points"]:
        rest = [slice(None)] * (len(self._stored.shape) - len(index))
        block = self._stored.read((*(slice(i, i + 1) for i in index), *rest))
        if block.dtype.kind not in "biufc":
            raise InputError(f"{self._stored.label} must hold numbers: check the names.")
        block = block.reshape(self.channels, *self._points).astype(np.result_type(block, np.complex64))
        return np.moveaxis(block.T, -1, 0) if self._first else block


def _scattered(
    archive: Archive, stored: Stored, table: Float[np.ndarray, "*points columns"], fov: Sides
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
    layout = Layout(channel_axis=images.channel_axis and not archive.matlab)
    if k.shape[1] == 3 and np.ptp(np.nan_to_num(k[:, 2])) > 0:
        if images.batch:
            raise InputError(f"{path} is a batch that is encoded in three dimensions: split it.")
        stack = Stack.of(path, k * [*fov, 1], images[()].reshape(images.channels, -1))
        size, slices = (
            twice_the_band(path, stack.cycles),
            [Slice(stack.cycles / fov, y) for y in stack.samples],
        )
        return Scan(
            (len(slices),),
            images.channels,
            fov,
            fov,
            size,
            lambda i: slices[i[0]],
            _layout=Layout(("depth",), stack.plane),
        )

    def read(index: Index) -> Slice:
        return Slice(k[:, :2], images[index].reshape(images.channels, -1))

    return Scan(
        images.batch, images.channels, fov, fov, twice_the_band(path, k[:, :2] * fov), read, _layout=layout
    )


def _cartesian(archive: Archive, stored: Stored, fov: Sides) -> Scan:
    plane = stored.shape[:2] if archive.matlab else stored.shape[-2:]
    if len(plane) < 2 or min(plane) < 2:
        raise InputError(
            f"{stored.label} has shape {stored.shape}, which is no Cartesian grid, and there are no "
            "frequencies: give their file with --trajectory."
        )
    # Channels come before the grid in NumPy and after it in MATLAB, but not in every file.
    last = archive.matlab
    if (
        len(stored.shape) == 3
        and stored.shape[0 if last else 2] < min(stored.shape[1:] if last else stored.shape[:2]) / 2
    ):
        last = not last
    images = _Images(archive.path, stored, 2, last)
    powers = np.nan_to_num(
        abs(images[tuple(n // 2 for n in images.batch)].astype(complex)) ** 2, posinf=0
    ).sum(axis=0)
    middle = tuple(slice(n // 2 - max(n // 8, 1), n // 2 + max(n // 8, 1) + 1) for n in powers.shape)
    centred, cornered = (
        p[middle].sum() >= _CENTRED * powers.sum() for p in (powers, np.fft.fftshift(powers))
    )
    shift, notes = cornered and not centred, []
    if shift:
        notes = ["The samples peak at a corner, so frequency 0 was taken to be their first entry."]
    elif not centred:
        notes = ["The samples do not peak in the middle, as a spectrum does: check that they are no image."]

    def read(index: Index) -> Slice:
        return cartesian_slice(np.fft.fftshift(images[index], (1, 2)) if shift else images[index], fov)

    return Scan(
        images.batch,
        images.channels,
        fov,
        fov,
        (2 * powers.shape[0], 2 * powers.shape[1]),
        read,
        notes=tuple(notes),
    )
