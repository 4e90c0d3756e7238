"""Named arrays in .npz, MATLAB and HDF5 files. Shapes are known before anything is loaded."""

import contextlib
import dataclasses
import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from ._disk import check_size, quoted, reading

_HDF5 = b"\x89HDF\r\n\x1a\n"
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")


@dataclasses.dataclass(frozen=True)
class Stored:
    """An array that is read when it is sliced."""

    label: str
    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], np.ndarray]  # takes one slice per axis

    def __getitem__(self, rows: slice) -> np.ndarray:
        """Some of the first axis."""
        shape = (len(range(*rows.indices(self.shape[0]))), *self.shape[1:]) if self.shape else ()
        check_size(self.label, shape, "split it, or store it as an HDF5 batch, which streams")
        return self.read((rows, *[slice(None)] * len(self.shape))[: len(self.shape)])

    @classmethod
    def lazy(cls, label: str, shape: tuple[int, ...], load: Callable[[], np.ndarray]) -> "Stored":
        """An array that can only be loaded whole."""
        check_size(label, shape, "split it, or store it as an HDF5 batch, which streams")
        loaded: list[np.ndarray] = []

        def read(index: tuple[slice, ...]) -> np.ndarray:
            loaded[:] = loaded or [load()]
            return np.asarray(loaded[0][index])

        return cls(label, shape, read)

    def transposed(self) -> "Stored":
        """With its axes in reverse order."""
        return Stored(self.label, self.shape[::-1], lambda index: self.read(index[::-1]).T)


@dataclasses.dataclass(frozen=True)
class Archive:
    """An open file of named arrays."""

    path: Path
    names: Sequence[str]
    find: Callable[[str, str], Stored]  # from a name, and a label for messages
    matlab: bool = False

    def __contains__(self, name: str) -> bool:
        return name.lstrip("/") in self.names

    def __getitem__(self, name: str) -> Stored:
        if name not in self:
            raise InputError(
                f"{self.path} has no array {quoted(name)}; it has "
                f"{', '.join(map(quoted, self.names[:12])) or 'none'}. "
                "Name the arrays with --frequencies and --samples."
            )
        with reading(self.path):
            stored = self.find(name.lstrip("/"), f"{quoted(name)} in {self.path}")

        def read(index: tuple[slice, ...]) -> np.ndarray:
            with reading(self.path):
                return stored.read(index)

        return dataclasses.replace(stored, read=read)


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[Archive | None]:
    """The file's arrays, by what its first bytes say that it is; None for a text file."""
    with contextlib.ExitStack() as stack:
        with reading(path):
            with path.open("rb") as file:
                head = file.read(520)
            suffix = path.suffix.lower()
            if head.startswith(b"\x93NUMPY"):
                raise InputError(
                    f"{path} holds one array: use numpy.savez(path, frequencies=..., samples=...)."
                )
            if _HDF5 in (head[:8], head[512:]) or suffix in HDF5_SUFFIXES:
                archive = _hdf5(path, stack, matlab=head.startswith(b"MATLAB"))
            elif head.startswith(b"PK\x03\x04") or suffix == ".npz":
                archive = _npz(path, stack.enter_context(zipfile.ZipFile(path)))
            else:
                archive = _matlab(path) if head.startswith(b"MATLAB 5.0") or suffix == ".mat" else None
        yield archive


def _not_numbers(label: str, kind: object) -> InputError:
    return InputError(f"{label} holds {quoted(kind)}, not plain numbers: save it as a numeric array.")


def _npz(path: Path, archive: zipfile.ZipFile) -> Archive:
    def find(name: str, label: str) -> Stored:
        with archive.open(name + ".npy") as member:
            first = np.lib.format.read_magic(member) == (1, 0)
            shape, _, dtype = (
                np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
            )(member)
        if dtype.kind not in "biufcU" or dtype.itemsize * (dtype.kind == "U") * math.prod(shape) > 1 << 24:
            raise _not_numbers(label, dtype)

        def load() -> np.ndarray:
            with archive.open(name + ".npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        stored = Stored.lazy(label, shape, load)
        if math.prod(shape) * dtype.itemsize > archive.getinfo(name + ".npy").file_size:
            raise InputError(f"{label} declares the shape {shape}, but holds less: the file is damaged.")
        return stored

    names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise InputError(f"{path} is an archive without NumPy arrays: export a spreadsheet as CSV.")
    return Archive(path, names, find)


def _matlab(path: Path) -> Archive:
    from scipy.io import loadmat, whosmat

    listing = {name: (shape, kind) for name, shape, kind in whosmat(path, appendmat=False)}

    def find(name: str, label: str) -> Stored:
        shape, kind = listing[name]
        if not kind.startswith(("double", "single", "int", "uint", "logical", "char")):
            raise _not_numbers(label, kind)
        return Stored.lazy(label, shape, lambda: loadmat(path, appendmat=False, variable_names=[name])[name])

    return Archive(path, list(listing), find, matlab=True)


def _hdf5(path: Path, stack: contextlib.ExitStack, matlab: bool) -> Archive:
    import h5py

    file, names = stack.enter_context(h5py.File(path, "r")), []
    # Links to other files are not followed.
    file.visit_links(lambda name: names.append(name) if _is_dataset(file, name) else None)

    def find(name: str, label: str) -> Stored:
        dataset: Any = file[name]
        fields, kind = dataset.dtype.names, dataset.attrs.get("MATLAB_class", b"")
        text = dataset.shape == () and h5py.check_string_dtype(dataset.dtype)
        if (
            not (text or fields in (("real", "imag"), ("re", "im")) or dataset.dtype.kind in "biufc")
            or kind == b"char"
        ):
            raise _not_numbers(label, kind or dataset.dtype)
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{label} keeps its data in other files: copy it into this one.")
        if (
            dataset.size
            and dataset.id.get_space_status() != h5py.h5d.SPACE_STATUS_ALLOCATED
            and _unwritten(dataset)
        ):
            raise InputError(f"{label} declares the shape {dataset.shape}, but not all of it was written.")

        def read(index: tuple[slice, ...]) -> np.ndarray:
            block = np.asarray((dataset.asstr() if text else dataset)[index])
            return block[fields[0]] + 1j * block[fields[1]] if fields else block

        stored = Stored(label, dataset.shape, read)
        return stored.transposed() if matlab else stored

    return Archive(path, names, find, matlab)


def _is_dataset(file: Any, name: str) -> bool:
    import h5py

    return not isinstance(file.get(name, getlink=True), h5py.ExternalLink) and isinstance(
        file.get(name), h5py.Dataset
    )


def _unwritten(dataset: Any) -> bool:
    """Whether chunks are missing. HDF5 would make up zeros for them, however many are declared."""
    if dataset.chunks is None:
        return True
    return dataset.id.get_num_chunks() < math.prod(
        -(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True)
    )
