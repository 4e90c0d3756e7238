"""MATLAB's formats before v7.3. SciPy is shown one variable at a time, since it fails on a `string`."""

import functools
import io
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from ._stored import Archive, Stored, not_numbers

_HEADER, _TAG, _COMPRESSED, _OPAQUE = 128, 8, 15, 17  # two lengths, an element's type and an array's class
_PEEK = 1 << 12  # bytes of a variable, which hold its name and shape
_MOST_STRUCT_BYTES = 1 << 31  # a struct is loaded whole to learn its fields
_NUMERIC = ("double", "single", "int", "uint", "logical", "char")
_Variable = tuple[tuple[int, ...], str, Callable[[], Any]]  # its shape, its class, and how to load it


def open_matlab(path: Path) -> Archive:
    """The file's arrays. Those in a struct are named struct/field."""
    from scipy.io import loadmat, whosmat

    def load(source: Callable[[], io.BytesIO], name: str) -> Any:
        return loadmat(source(), variable_names=[name])[name]

    variables: dict[str, _Variable] = {}
    for start, whole, size in _parts(path):
        for name, shape, kind in whosmat(start):
            loader = functools.partial(load, whole, name)
            if kind == "struct" and shape == (1, 1) and size <= _MOST_STRUCT_BYTES:
                variables |= _fields(name, loader())
            else:
                variables[name] = shape, kind, loader

    def find(name: str, label: str) -> Stored:
        shape, kind, loader = variables[name]
        if not kind.startswith(_NUMERIC):
            raise not_numbers(label, kind)
        return Stored.lazy(label, shape, loader)

    return Archive(path, [name for name in variables if not name.startswith("__")], find, matlab=True)


def _parts(path: Path) -> Iterator[tuple[Any, Callable[[], Any], int]]:
    """For each variable a file of its start alone, a way to get one of all of it, and its full size."""
    length = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(_HEADER)
        if header[-2:] not in (b"IM", b"MI"):  # version 4, which has plain matrices only
            yield file, lambda: io.BytesIO(path.read_bytes()), length
            return
        order = "<" if header[-2:] == b"IM" else ">"

        def alone(offset: int, size: int) -> io.BytesIO:
            with path.open("rb") as source:
                source.seek(offset)
                return io.BytesIO(header + source.read(size))

        while (offset := file.tell()) < length:
            start = file.read(_PEEK)
            kind, size = struct.unpack(order + "II", start[:_TAG])
            if offset + _TAG + size > length:
                raise InputError(f"{path} ends in the middle of a variable: the file is damaged.")
            start = zlib.decompressobj().decompress(start[_TAG:], _PEEK) if kind == _COMPRESSED else start
            _, unpacked, _, _, flags = struct.unpack(order + "5I", start[:20])
            if flags & 0xFF != _OPAQUE:
                yield (
                    io.BytesIO(header + start[: _TAG + unpacked]),
                    functools.partial(alone, offset, _TAG + size),
                    unpacked,
                )
            file.seek(offset + _TAG + size)


def _fields(name: str, value: Any) -> dict[str, _Variable]:
    if not isinstance(value, np.ndarray):
        return {}
    if value.dtype.names and value.shape == (1, 1):
        inner = (_fields(f"{name}/{field}", value[0, 0][field]) for field in value.dtype.names)
        return {whole: variable for fields in inner for whole, variable in fields.items()}
    return {name: (value.shape, "double" if value.dtype.kind in "biufc" else "other things", lambda: value)}
