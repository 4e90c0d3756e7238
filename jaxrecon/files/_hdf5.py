"""HDF5, and so MATLAB v7.3. Nothing is read from another file, and nothing small unpacks large."""

import contextlib
import math
import posixpath
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from . import _hdf5_probe
from ._stored import Archive, Stored, not_numbers

_PAIRS = (("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary"))
_ORDINARY_EXITS = range(128)  # of a process. Others tell of a signal or a crash
_MOST_LINKS = 16  # in a chain, as in HDF5 itself
_FREE_BYTES, _OVERHANG = 1 << 26, 16  # that chunks may always take; beyond those, so many times the data's


def open_hdf5(path: Path, stack: contextlib.ExitStack, matlab: bool) -> Archive:
    """The file's datasets of numbers."""
    import h5py

    _probe(path)
    file = stack.enter_context(h5py.File(path, "r"))

    def find(name: str, label: str) -> Stored:
        stored = _stored(checked(file[name], label), label)
        return stored.transposed() if matlab else stored

    return Archive(path, dataset_names(file), find, matlab)


def _probe(path: Path) -> None:
    """Raise if the library crashes or hangs on the file. Without a Python to start, it goes untried."""
    script = [sys.executable, "-P", _hdf5_probe.__file__, str(path)]
    try:
        code = subprocess.run(script, stdin=subprocess.DEVNULL, capture_output=True, check=False).returncode
    except (OSError, TypeError):
        return
    if code not in _ORDINARY_EXITS:
        raise InputError(
            f"Cannot read {path}: it is damaged, so badly that the HDF5 library crashes or hangs."
        )


def dataset_names(file: Any) -> list[str]:
    """Of the datasets that lie in the file itself."""
    import h5py

    links: list[str] = []
    file.visit_links(links.append)
    return [name for name in links if _own_path(file, name) and isinstance(file.get(name), h5py.Dataset)]


def _own_path(file: Any, name: str) -> str | None:
    """The path without its soft links, or None if it leads nowhere or through another file."""
    import h5py

    here, ahead, links = "/", name.split("/"), 0
    while ahead and links <= _MOST_LINKS:
        part = ahead.pop(0)
        if part in ("", "."):
            continue
        link = file.get(posixpath.join(here, part), getlink=True)
        if isinstance(link, h5py.SoftLink):
            here, ahead, links = (
                "/" if link.path.startswith("/") else here,
                link.path.split("/") + ahead,
                links + 1,
            )
        elif isinstance(link, h5py.HardLink):
            here = posixpath.join(here, part)
        else:
            return None
    return None if ahead else here


def checked(dataset: Any, label: str) -> Any:
    """The dataset, if all of it is in the file, and reading it takes no more than it seems to."""
    import h5py

    if dataset.external or dataset.is_virtual:
        raise InputError(f"{label} keeps its data in other files: copy it into this one.")
    if dataset.shape is None:
        raise InputError(f"{label} is empty.")
    chunks = dataset.chunks and math.prod(
        -(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True)
    )
    # HDF5 would make up zeros for chunks that are missing, however many are declared.
    unallocated = dataset.size and dataset.id.get_space_status() != h5py.h5d.SPACE_STATUS_ALLOCATED
    if unallocated and (chunks is None or dataset.id.get_num_chunks() < chunks):
        raise InputError(f"{label} declares the shape {dataset.shape}, but not all of it was written.")
    itemsize = dataset.id.get_type().get_size()
    if chunks and itemsize * (chunks * math.prod(dataset.chunks) - _OVERHANG * dataset.size) > _FREE_BYTES:
        raise InputError(
            f"{label} has the shape {dataset.shape} in chunks of {dataset.chunks}, above the limit for so "
            "little data: store it with smaller chunks."
        )
    return dataset


def _stored(dataset: Any, label: str) -> Stored:
    import h5py

    fields, kind = dataset.dtype.names, dataset.attrs.get("MATLAB_class", b"")
    text = dataset.shape == () and h5py.check_string_dtype(dataset.dtype)
    pair = fields and tuple(field.lower() for field in fields) in _PAIRS
    pair = pair and all(dataset.dtype[field].kind in "iuf" for field in fields)
    if not (text or pair or dataset.dtype.kind in "biufc") or kind in (b"char", b"string", "char", "string"):
        raise not_numbers(label, kind or dataset.dtype)
    scale, offset = (_attribute(dataset, name, label) for name in ("scale_factor", "add_offset"))
    missing = _attribute(dataset, "_FillValue", label)

    def unpacked(block: np.ndarray) -> np.ndarray:
        """By the conventions of netCDF."""
        block = block if missing is None else np.where(block == missing, np.nan, block)
        block = block if scale is None else block * scale
        return block if offset is None else block + offset

    def read(index: tuple[slice, ...]) -> np.ndarray:
        block = np.asarray((dataset.asstr() if text else dataset)[index])
        if pair:
            return unpacked(block[fields[0]]) + 1j * unpacked(block[fields[1]])
        return block if text else unpacked(block)

    return Stored(label, dataset.shape, read, _unit(dataset))


def _unit(dataset: Any) -> str | None:
    """The text of the attribute "units", as netCDF and NeXus have it, or of "unit"."""
    name = next((name for name in dataset.attrs if name.lower() in ("units", "unit")), None)
    if name is None or np.size(dataset.attrs[name]) != 1:
        return None
    text = np.asarray(dataset.attrs[name]).item()
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    return text.strip() if isinstance(text, str) else None


def _attribute(dataset: Any, name: str, label: str) -> np.float64 | None:
    if name not in dataset.attrs:
        return None
    value = np.asarray(dataset.attrs[name])
    if value.size != 1 or value.dtype.kind not in "iuf":
        raise InputError(f"{label} has a {name} that is not one real number: mend it, or remove it.")
    return np.float64(value.item())
