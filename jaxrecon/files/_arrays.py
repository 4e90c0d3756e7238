"""Open a file of named arrays: .npz, .npy, MATLAB or HDF5."""

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from .._base.errors import InputError
from ._disk import reading
from ._hdf5 import open_hdf5
from ._matlab import open_matlab
from ._stored import Archive, Stored, not_numbers

_HDF5, _NPY = b"\x89HDF\r\n\x1a\n", b"\x93NUMPY"
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")


def first_bytes(path: Path) -> bytes:
    """Enough to tell the format."""
    with reading(path), path.open("rb") as file:
        return file.read(520)


def is_hdf5(path: Path) -> bool:
    """By its content, or else by its name."""
    head = first_bytes(path)
    named = path.suffix.lower() in (*HDF5_SUFFIXES, ".mrd") and not head.startswith(_NPY)
    return _HDF5 in (head[:8], head[512:]) or named


@contextlib.contextmanager
def open_archive(path: Path, single: bool = False) -> Iterator[Archive | None]:
    """The file's arrays, by what its first bytes say that it is; None for a text file.

    `single` allows a .npy file, whose one array gets the name "array".
    """
    head, suffix = first_bytes(path), path.suffix.lower()
    with contextlib.ExitStack() as stack:
        with reading(path):
            if head.startswith(_NPY) and not single:
                raise InputError(
                    f"{path} holds one array: use numpy.savez(path, frequencies=..., samples=...)."
                )
            if is_hdf5(path):
                archive = open_hdf5(path, stack, matlab=head.startswith(b"MATLAB"))
            elif head.startswith(b"PK\x03\x04") or (suffix == ".npz" and not head.startswith(_NPY)):
                archive = _npz(path, stack.enter_context(zipfile.ZipFile(path)))
            elif head.startswith(_NPY) or (single and suffix == ".npy"):
                size = path.stat().st_size
                archive = Archive(path, ["array"], lambda *_: _npy(str(path), lambda: path.open("rb"), size))
            else:
                archive = open_matlab(path) if head.startswith(b"MATLAB 5.0") or suffix == ".mat" else None
        yield archive


def _npy(label: str, open_bytes: Callable[[], IO[bytes]], size: int) -> Stored:
    with open_bytes() as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.kind not in "biufcU" or dtype.itemsize * (dtype.kind == "U") * math.prod(shape) > 1 << 24:
        raise not_numbers(label, dtype)

    def load() -> np.ndarray:
        with open_bytes() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    stored = Stored.lazy(label, shape, load)
    if math.prod(shape) * dtype.itemsize > size:
        raise InputError(f"{label} declares the shape {shape}, but holds less: the file is damaged.")
    return stored


def _npz(path: Path, archive: zipfile.ZipFile) -> Archive:
    def find(name: str, label: str) -> Stored:
        return _npy(label, lambda: archive.open(name + ".npy"), archive.getinfo(name + ".npy").file_size)

    names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise InputError(f"{path} is an archive without NumPy arrays: export a spreadsheet as CSV.")
    return Archive(path, names, find)
