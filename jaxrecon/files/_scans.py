"""The images in a file of any format."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from . import _bart
from ._arrays import first_bytes, is_hdf5, open_archive
from ._disk import PathLike, check_size, quoted, reading
from ._mrd import open_fastmri, open_mrd
from ._mrd_header import TrajectoryUnits
from ._nifti import open_nifti
from ._nifti_file import nifti_files
from ._plain import frequency_table, only_array, open_plain, sides_of
from ._scan import Index, Scan, Slice, first_sound
from ._stack import no_volume
from ._stored import Archive, Stored

_MRD_2 = b"yardl", b'{"yardl"'  # as its binary form begins, and its text
_NOT_READ = "which is not read: convert it to ISMRMRD's HDF5, version 1."
WIDEST = 16  # the encoded space over the recon space


@contextlib.contextmanager
def open_scan(
    path: PathLike,
    *,
    trajectory: PathLike | None = None,
    trajectory_units: TrajectoryUnits | None = None,
    samples: str | None = None,
    frequencies: str | None = None,
    fov: float | Sequence[float] | None = None,
    slice_axis: int | None = None,
    dataset: str | None = None,
    stack: int | None = None,
    volume: bool = False,
) -> Iterator[Scan]:
    """Open ISMRMRD, fastMRI, BART, NIfTI, .npz, .npy, MATLAB or HDF5, as a context manager.

    Args:
        path: a pair of BART's may be named with either suffix, or with none.
        trajectory: a file of the frequencies, for BART's samples or plain arrays.
        trajectory_units: those of an ISMRMRD file. By default the one that fits its header.
        samples: the name of their array, if the file has several.
        frequencies: likewise.
        fov: the sides of the field of view of plain arrays, in the unit that their frequencies count cycles
            per. By default the array `fov`, or 1.
        slice_axis: that of a NIfTI image: 0, 1 or 2. By default the one that its header names.
        dataset: the name of a measurement, in an ISMRMRD file that has several. By default the last.
        stack: the number, from 1, of a stack of parallel slices or of a slab in such a file. By default all.
        volume: take a 3D scan or a NIfTI image as one volume, and a Cartesian array as a 3D grid.
            By default a 3D scan is parted into slices if one axis is fully sampled.
    """
    path = Path(path)
    options = {
        "trajectory": trajectory,
        "trajectory-units": trajectory_units,
        "samples": samples,
        "frequencies": frequencies,
        "fov": fov,
        "slice-axis": slice_axis,
        "dataset": dataset,
        "stack": stack,
    }

    def allow(kind: str, *names: str) -> None:
        if unused := [name for name, value in options.items() if value is not None and name not in names]:
            raise InputError(f"--{unused[0]} has no effect on {kind} such as {path}: leave it out.")

    with contextlib.ExitStack() as closing:
        if nifti := nifti_files(path):
            allow(*["a volume"] if volume else ["an image", "slice-axis"])
            yield open_nifti(*nifti, slice_axis, volume)
            return
        if _bart.is_bart(path):
            allow("a pair of BART's", "trajectory")
            table = None if trajectory is None else _bart.read_array(Path(trajectory))
            yield _bart.open_bart(path, table, volume)
            return
        archive = closing.enter_context(arrays_in(path))
        with reading(path):
            raw = samples is None and is_hdf5(path)
            scan = _raw_scan(archive, closing, trajectory_units, dataset, stack, volume) if raw else None
        if scan is not None:
            allow("a scanner's file", "trajectory-units", "dataset", "stack")
            if not all(
                1 / WIDEST <= whole / part <= WIDEST for whole, part in zip(scan.fov, scan.view, strict=True)
            ):
                raise InputError(
                    f"{path} has a recon space of {scan.view} in one of {scan.fov}: check its header."
                )
        else:
            allow("plain arrays", "trajectory", "samples", "frequencies", "fov")
            table = None if trajectory is None else _trajectory(Path(trajectory))
            sides = None if fov is None else sides_of(np.ravel(fov).tolist(), "--fov")
            scan = open_plain(archive, samples, frequencies, table, sides, volume)
        yield scan


def holds_images(path: Path, frequencies: str) -> bool:
    """Whether a file is for `open_scan`, and not for `open_samples`. `frequencies` names an array."""
    if nifti_files(path) or _bart.is_bart(path):
        return True
    with open_archive(path, single=True) as archive:
        if archive is None:
            return False
        if frequencies in archive:
            return sum(count > 1 for count in archive[frequencies].shape) > 1
        raw = any(name.endswith(("xml", "ismrmrd_header")) for name in archive.names)
        return raw or len(archive.names) == 1


def read_scan(path: PathLike, **options: Any) -> Scan:
    """Read all of a file's images into memory. The options are those of `open_scan`.

    An image that is damaged raises when it is asked for, unless all are.
    """
    with open_scan(path, **options) as scan:
        check_size(
            str(path),
            (*scan.batch, first_sound(scan.__getitem__, scan.batch).samples.size),
            "use `open_scan`",
        )
        slices: dict[Index, Slice | InputError] = {}
        for index in np.ndindex(scan.batch):
            try:
                slices[index] = scan[index]
            except InputError as error:
                slices[index] = error

    def read(index: Index) -> Slice:
        if isinstance(found := slices[index], InputError):
            raise found
        return found

    return dataclasses.replace(scan, _read=read)


@contextlib.contextmanager
def arrays_in(path: Path) -> Iterator[Archive]:
    if first_bytes(path).startswith(_MRD_2):
        raise InputError(f"{path} is a stream of MRD version 2, {_NOT_READ}")
    with open_archive(path, single=True) as archive:
        if archive is None:
            raise InputError(
                f"{path} is not ISMRMRD, BART, NIfTI, .npz, .npy, .mat or HDF5: convert it to one of these."
            )
        yield archive


def _raw_scan(
    archive: Archive,
    closing: contextlib.ExitStack,
    units: str | None,
    dataset: str | None,
    stack: int | None,
    volume: bool,
) -> Scan | None:
    """The scan in an HDF5 file, if that is ISMRMRD's or fastMRI's."""
    import h5py

    path, names = archive.path, archive.names
    file = closing.enter_context(h5py.File(path, "r"))
    if {"kspace", "ismrmrd_header"} <= set(names):
        if dataset is not None or stack is not None:
            raise InputError(f"--dataset and --stack have no effect on fastMRI's files such as {path}.")
        if volume:
            raise no_volume(path)
        return open_fastmri(path, archive["kspace"], file["ismrmrd_header"])
    if any(name.endswith("$yardl_schema") for name in names):
        raise InputError(f"{path} is MRD version 2, {_NOT_READ}")
    groups = [name.removesuffix("xml") for name in names if f"/{name}".endswith("/xml")]
    measurements = sorted((group.rstrip("/") for group in groups if group + "data" in names), key=_by_number)
    if not measurements:
        if groups:
            raise InputError(f"{path} has the header of ISMRMRD, but no readouts.")
        return None
    listing = ", ".join(map(quoted, measurements))
    # A scanner's adjustments come before the measurement that they serve.
    name = (
        ("dataset" if "dataset" in measurements else measurements[-1])
        if dataset is None
        else dataset.strip("/")
    )
    if name not in measurements:
        raise InputError(f"--dataset is {quoted(dataset)}, but {path} holds {listing}.")
    scan = open_mrd(path, file["/" + name], units, stack, volume)
    note = f"Of the measurements {listing}, {quoted(name)} was read: choose another with --dataset."
    return dataclasses.replace(scan, notes=(note,) * (len(measurements) > 1) + scan.notes)


def _by_number(name: str) -> str:
    """A key that sorts dataset_2 before dataset_10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)


def _trajectory(path: Path) -> np.ndarray:
    if _bart.is_bart(path):
        array = np.real(_bart.read_array(path))
        return frequency_table(Stored(str(path), array.shape, array.__getitem__))
    with arrays_in(path) as archive:
        return frequency_table(only_array(archive, ("frequencies", "trajectory", "traj", "k"), "rename it"))
