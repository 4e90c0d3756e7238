"""ISMRMRD's raw data as a scan, placed in the patient; and fastMRI's arrays, which have the same header."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from .._base.errors import InputError
from ._hdf5 import checked
from ._mrd_header import Encoding
from ._mrd_placing import one_stack, placed
from ._mrd_readouts import REVERSED, Numbers, Readouts
from ._scan import (
    Index,
    Layout,
    Scan,
    Slice,
    cartesian_slice,
    check_extent,
    check_strays,
    taken_slice,
)
from ._stack import Stack, no_volume, stacked
from ._stored import Stored

Sides = tuple[tuple[float, ...], tuple[float, ...], tuple[int, ...]]
"""A scan's `fov`, `view` and `size`."""
_SIEMENS = (
    "Siemens data have the opposite Fourier sign, so each array is turned by 180 degrees, and a volume "
    "mirrored. NIfTI's affine, `positions` and `directions` allow for that."
)
_EPI = "The scan is EPI, or like it. Its ghost, ramp sampling and distortion are not corrected."


def open_mrd(path: Path, group: Any, units: str | None, stack: int | None, volume: bool) -> Scan:
    """`group` holds the datasets `xml` and `data`. `units` are those of the trajectory, if they are known."""
    readouts = Readouts(path, group)
    encoding, whitening, images = readouts.encoding, readouts.whitening(), readouts.images()
    model, places, samples = _model_image(readouts, images)
    to_cycles, offset, notes = _frequency_map(readouts, places, samples, units)
    slabs = bool(np.ptp(np.nan_to_num(places @ to_cycles[:, 2])) > 0)
    if volume and not slabs:
        raise no_volume(path)
    images, planes, choice = one_stack(readouts, images, slabs, stack)
    axes, batch_notes = readouts.batch_of(images)
    batch = tuple(axes.values())
    check_extent(path, batch, readouts.channels, (1,))
    notes += batch_notes + _notes(readouts, model)
    notes += ["The channels were whitened by the noise scans."] * (whitening is not None)

    def points(numbers: Numbers) -> tuple[Float[np.ndarray, "n 3"], Complex[np.ndarray, "channels n"]]:
        places, samples = readouts.read(numbers)
        return places @ to_cycles + offset, samples if whitening is None else whitening @ samples

    def points_at(index: Index) -> tuple[np.ndarray, np.ndarray]:
        cycles, samples = points(images[np.ravel_multi_index(index, batch) if batch else 0])
        return cycles if slabs else cycles[:, :2], samples

    layout, read, depths = Layout(tuple(axes), upwards=True), points_at, np.zeros(1)
    thickness = float(encoding.recon.fov[2])
    parted = stacked(path, points_at, batch) if slabs and not volume else None
    if parted is not None:
        slab, read = parted
        count = len(slab.samples)
        thickness = float(encoding.encoded.fov[slab.axis] / count)
        shown = encoding.shown(slab.axis, count)
        notes += [slab.note]
        notes += [f"Of {count} encoded slices, the {len(shown)} in the recon space are kept."] * (
            len(shown) < count
        )
        axes, depths = {"depth": len(shown)} | axes, (np.array(shown) - count // 2) * thickness
        layout = Layout(tuple(axes), slab.plane, upwards=True, shown=shown, depth=count)
    whole = slabs and parted is None
    fov, view, size = _sides_of_volume(path, encoding) if whole else _sides(encoding, layout.plane)

    def read_slice(index: Index) -> Slice:
        cycles, samples = read((layout.shown[index[0]], *index[1:]) if layout.shown else index)
        return taken_slice(cycles / fov, samples)

    def read_calibration(index: Index) -> Slice | None:
        own = index[1:] if layout.shown else index
        numbers = readouts.calibration(images[np.ravel_multi_index(own, batch) if batch else 0])
        if not len(numbers):
            return None
        cycles, samples = points(numbers)
        if layout.shown is None:
            return taken_slice(cycles[:, : len(fov)] / fov, samples)
        # They may fill only the middle of the slab's own axis.
        lines = Stack.of((cycles, samples), (3 - sum(layout.plane),), layout.depth)
        return lines and taken_slice(lines.cycles / fov, lines.samples[layout.shown[index[0]]])

    layout = dataclasses.replace(
        layout,
        affine=np.diag([1, 1, 1 if whole else thickness, 1]),
        millimetres=encoding.in_millimetres,
        stacks=choice,
    )
    scan = Scan(
        tuple(axes.values()),
        readouts.channels,
        fov,
        view,
        size,
        read_slice,
        False,
        tuple(notes),
        whitening,
        layout,
        _calibration=read_calibration,
    )
    return placed(scan, planes, depths, encoding.siemens, as_stack=not (choice or batch_notes))


def _model_image(readouts: Readouts, images: list[Numbers]) -> tuple[Numbers, np.ndarray, np.ndarray]:
    """The first image that is sound and not empty, with what `read` gives. It shows how all were sampled."""
    for numbers in images:
        with contextlib.suppress(InputError):
            places, samples = readouts.read(numbers)
            if samples.any() and np.isfinite(samples).all() and np.isfinite(places).all():
                return numbers, places, samples
    return images[0], *readouts.read(images[0])


def _notes(readouts: Readouts, model: Numbers) -> list[str]:
    encoding, backwards = readouts.encoding, readouts.flagged(REVERSED)
    notes = [f"{readouts.left_out} readouts of another encoding were left out."] * bool(readouts.left_out)
    notes += [_EPI] * bool(encoding.epi or 0 < backwards[model].sum() < len(model))
    if encoding.siemens:
        notes += [_SIEMENS]
    elif not readouts.dimensions and readouts.reversal_shift:
        notes += ["Reversed readouts peak one sample before their stated centre: that was taken for 0."]
    return notes


def _frequency_map(
    readouts: Readouts, places: Float[np.ndarray, "n 6"], samples: np.ndarray, units: str | None
) -> tuple[Float[np.ndarray, "6 3"], Float[np.ndarray, " 3"], list[str]]:
    """The matrix and the offset from `places` to cycles per encoded field of view, and what they assume."""
    path, encoding, matrix = readouts.path, readouts.encoding, np.eye(6, 3)
    if not places[:, 3:].any():
        if not encoding.cartesian:
            raise InputError(
                f"{path} is not Cartesian, and its readouts hold no trajectory: add it to the file."
            )
        return matrix, *_recentred(places[:, :3], samples)
    check_strays(path, places[:, 3:5])
    reach = np.nan_to_num(abs(places[:, 3:5]), posinf=0).max(axis=0)
    scale, unit = encoding.trajectory_scale(path, reach, units)
    notes = [f"The trajectory was read in {unit}."]
    third = places[:, 5]
    weights = third.min() >= 0 and (encoding.encoded.matrix[2] == 1 or not np.ptp(third))
    notes += ["Its third column was taken for density weights, which are not needed."] * bool(
        weights and np.ptp(third)
    )
    for axis in range(min(readouts.dimensions, 2 if weights or np.ptp(places[:, 2]) else 3)):
        matrix[axis, axis], matrix[3 + axis, axis] = 0, scale[axis]
    return matrix, np.zeros(3), notes


def _recentred(
    counters: Float[np.ndarray, "n 3"], samples: np.ndarray
) -> tuple[Float[np.ndarray, " 3"], list[str]]:
    """Some writers leave the centres at 0. The samples then peak far from the frequency 0 that they state."""
    peak, first = counters[np.nan_to_num(abs(samples)).sum(axis=0).argmax()], counters.min(axis=0)
    lengths = np.ptp(counters, axis=0) + 1
    unset = (first >= 0) & (peak > lengths / 4) & (lengths > 1)
    note = "The file puts frequency 0 far from the samples' peak, so it was taken to be in their middle."
    return np.where(unset, -first - lengths // 2, 0), [note] * bool(unset.any())


def _sides(encoding: Encoding, plane: Index) -> Sides:
    fov, view, matrix = (
        sides[list(plane)].tolist()
        for sides in (encoding.encoded.fov, encoding.recon.fov, encoding.recon.matrix)
    )
    return tuple(fov), tuple(view), tuple(2 * int(count) for count in matrix)


def _sides_of_volume(path: Path, encoding: Encoding) -> Sides:
    """Along the third axis it shows the slices that a slab would."""
    count, depth = int(encoding.encoded.matrix[2]), float(encoding.encoded.fov[2])
    if count == 1:
        raise InputError(f"{path} is encoded in three dimensions, but its matrix is flat: check its header.")
    (fov, view, size), shown = _sides(encoding, (0, 1)), len(encoding.shown(2, count))
    return (*fov, depth), (*view, depth * shown / count), (*size, 2 * shown)


def open_fastmri(path: Path, kspace: Stored, header: Any) -> Scan:
    """`kspace` is (slices, [coils,] readout, phase), with zeros where nothing was acquired."""
    kspace = kspace.paired()
    if len(kspace.shape) not in (3, 4):
        raise InputError(f"{kspace.label} has shape {kspace.shape}, not (slices, [coils,] readout, phase).")
    slices, *_, down, across = kspace.shape
    channels = kspace.shape[1] if len(kspace.shape) == 4 else 1
    check_extent(path, (slices,), channels, (down, across))
    encoding = Encoding.of(path, checked(header, f"The header of {path}"))
    fov, view, size = _sides(encoding, (0, 1))

    def read(index: Index) -> Slice:
        return cartesian_slice(kspace[index[0] : index[0] + 1].reshape(channels, down, across), fov)

    layout = Layout(
        ("slice",), affine=np.diag([1, 1, encoding.recon.fov[2], 1]), millimetres=encoding.in_millimetres
    )
    return Scan((slices,), channels, fov, view, size, read, _layout=layout)
