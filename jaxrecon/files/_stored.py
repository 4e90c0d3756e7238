"""Named arrays whose shapes are known before anything is loaded."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from .._base.errors import InputError
from ._disk import check_size, quoted, reading


@dataclasses.dataclass(frozen=True)
class Stored:
    """An array that is read when it is sliced."""

    label: str
    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], np.ndarray]  # takes one slice per axis
    unit: str | None = None  # as the file states it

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

    def paired(self) -> "Stored":
        """Complex, if it is real and its last axis holds the two parts, as PyTorch has them."""
        if (
            len(self.shape) < 2
            or self.shape[-1] != 2
            or self.read((slice(1),) * len(self.shape)).dtype.kind not in "iuf"
        ):
            return self

        def read(index: tuple[slice, ...]) -> np.ndarray:
            parts = self.read((*index, slice(None)))
            return parts[..., 0] + np.complex64(1j) * parts[..., 1]

        return Stored(self.label, self.shape[:-1], read)

    def moved(self, axis: int, to: int) -> "Stored":
        """With one axis in another place."""
        order = list(range(len(self.shape)))
        order.insert(to % len(order), order.pop(axis))
        shape = tuple(self.shape[old] for old in order)
        return Stored(
            self.label,
            shape,
            lambda index: self.read(tuple(index[new] for new in np.argsort(order))).transpose(order),
        )

    def transposed(self) -> "Stored":
        """With its axes in reverse order."""
        return Stored(self.label, self.shape[::-1], lambda index: self.read(index[::-1]).T, self.unit)


@dataclasses.dataclass(frozen=True)
class Archive:
    """An open file of named arrays."""

    path: Path
    names: Sequence[str]
    find: Callable[[str, str], Stored]  # from a name, and a label for messages
    matlab: bool = False

    def __contains__(self, name: str) -> bool:
        return self._whole(name) is not None

    def _whole(self, name: str) -> str | None:
        """The name itself, or else that of the one array so named within a group or a struct."""
        name = name.lstrip("/")
        if name in self.names:
            return name
        ending = "/" + (name.replace(".", "/") if self.matlab else name)
        found = [whole for whole in self.names if f"/{whole}".endswith(ending)]
        return found[0] if len(found) == 1 else None

    def __getitem__(self, name: str) -> Stored:
        if (whole := self._whole(name)) is None:
            raise InputError(
                f"{self.path} has no array {quoted(name)}; it has "
                f"{', '.join(map(quoted, self.names[:12])) or 'none'}. "
                "Name the arrays with --frequencies and --samples."
            )
        with reading(self.path):
            stored = self.find(whole, f"{quoted(name)} in {self.path}")

        def read(index: tuple[slice, ...]) -> np.ndarray:
            with reading(self.path):
                return stored.read(index)

        return dataclasses.replace(stored, read=read)


def not_numbers(label: str, kind: object) -> InputError:
    """The error for an array of another kind."""
    return InputError(f"{label} holds {quoted(kind)}, not plain numbers: save it as a numeric array.")
