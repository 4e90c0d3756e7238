"""Frequencies and samples from a file of any format, in this library's convention."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from .._base.errors import InputError
from ._arrays import open_archive
from ._disk import MAX_FREQUENCIES, MAX_SIGNALS, PathLike, check_size, reading
from ._headers import Magnitude, Phase, Polar, frequency_unit, role_of
from ._stored import Archive, Stored
from ._table import Table

Units = Literal["cycles", "radians"]


@dataclasses.dataclass(frozen=True)
class Samples:
    """What a file holds, ready for `reconstruct`.

    Attributes:
        frequencies: shape (N,), in cycles per unit of x, for the kernel exp(-2πiλx).
        samples: shape (..., N), complex. From `open_samples`, only its `shape` and slices of its
            first axis are available.
        weights: shape (N,), if they were asked for.
        unit: of the file's frequencies, such as "GHz", if it states one. They are not converted.
    """

    frequencies: Float[np.ndarray, " n"]
    samples: Any
    weights: Float[np.ndarray, " n"] | None
    unit: str | None = None


def read_samples(path: PathLike, **options: Any) -> Samples:
    """Read a .npz, table, MATLAB or HDF5 file into memory. The options are those of `open_samples`."""
    with open_samples(path, **options) as data:
        return dataclasses.replace(data, samples=data.samples[:])


@contextlib.contextmanager
def open_samples(
    path: PathLike,
    *,
    frequencies: str = "frequencies",
    samples: str | Sequence[str] | None = None,
    weights: str | None = None,
    axis: int | None = None,
    units: Units = "cycles",
    sign: int = -1,
    magnitude: Magnitude | None = None,
    phase: Phase | None = None,
) -> Iterator[Samples]:
    """Open a file, as a context manager. HDF5 samples stay on disk, to be passed to `stream`.

    Args:
        path: its content tells the format.
        frequencies: the name of their array or column. Columns without a header are "1", "2", ….
        samples: one name, or two for the real and imaginary parts. By default "samples", or "real"
            and "imag", or those of a magnitude and a phase.
        weights: the name of the inverse variances, if there are any.
        axis: of the samples, the one that runs over the frequencies: 0 or -1. By default the last,
            or the first of a matrix if only that fits.
        units: of the file's frequencies, per unit of x.
        sign: of the exponent in the file's Fourier transform: -1 or +1.
        magnitude: "linear" or "db", if the two parts are a magnitude and a phase and the file does not say.
        phase: likewise "degrees" or "radians".
    """
    if units not in ("cycles", "radians") or sign not in (-1, 1) or axis not in (None, 0, -1):
        raise InputError("`units` must be cycles or radians, `sign` -1 or +1, and `axis` 0 or -1.")
    if magnitude not in (None, "linear", "db") or phase not in (None, "degrees", "radians"):
        raise InputError("`magnitude` must be linear or db, and `phase` degrees or radians.")
    path = Path(path)
    with open_archive(path) as archive:
        with reading(path):
            source = Table(path, frequencies) if archive is None else archive
        names = _names(source, frequencies, samples)
        arrays = _arrays(source, names if weights is None else [*names, weights])
        k = vector(arrays[0], MAX_FREQUENCIES) * (-sign / (2 * np.pi if units == "radians" else 1))
        parts = [
            orient(part, len(k), axis, archive is not None and archive.matlab)
            for part in arrays[1 : len(names)]
        ]
        w = None if weights is None else vector(arrays[-1], MAX_FREQUENCIES)
        titles = [_title(source, name, array) for name, array in zip(names, arrays, strict=False)]
        stated = source.options if isinstance(source, Table) else None
        polar = Polar.of(path, titles[1:], stated, magnitude, phase)
        unit = stated.unit if stated else frequency_unit(titles[0])
        yield Samples(k, joined(parts, polar), w, unit)


def _names(source: Table | Archive, frequencies: str, samples: str | Sequence[str] | None) -> list[str]:
    """The names of the frequencies, then of the samples or of their two parts."""
    numbered = isinstance(source, Table) and not source.headed
    if samples is None and isinstance(source, Table) and numbered:
        names = [name for name in source.names if name]
        if len(names) > 3 or frequencies not in ("frequencies", "1"):
            raise InputError(
                f"{source.path} has {len(names)} columns and no header: add the header frequency,real,imag, "
                "or number them, as in --frequencies 1 --samples 2,3. Decimal commas need semicolons."
            )
        return names
    if samples is None and "real" not in source:
        sizes, angles = (
            [name for name in source.names if role_of(name) == role] for role in ("size", "angle")
        )
        if "samples" in source:  # real values beside a phase are a magnitude
            is_real = isinstance(source, Table) and angles and np.isrealobj(source.columns(["samples"])[0])
            sizes = ["samples"] if is_real else []
        samples = [*sizes, *angles] if len(sizes) == len(angles) == 1 else None
    if samples is None:
        pair = "samples" not in source and (isinstance(source, Table) or "real" in source)
        samples = ["real", "imag"] if pair or ("real" in source and "imag" in source) else "samples"
    names = ["1" if numbered and frequencies == "frequencies" else frequencies]
    names += [samples] if isinstance(samples, str) else samples
    if len(names) not in (2, 3) or len(set(names)) < len(names):
        raise InputError(
            "`samples` must be one name, or two for the real and imaginary parts, and no name twice."
        )
    return names


def _title(source: Table | Archive, name: str, array: Stored) -> str:
    """A column's header, or an array's name and unit in the same form."""
    if isinstance(source, Table):
        return source.title(name)
    return f"{name} ({array.unit})" if array.unit else name


def _arrays(source: Table | Archive, names: Sequence[str]) -> list[Stored]:
    if isinstance(source, Archive):
        return [source[name] for name in names]
    columns = zip(names, source.columns(names), strict=True)
    return [Stored(f"Column {name!r} in {source.path}", a.shape, a.__getitem__) for name, a in columns]


def numbers(stored: Stored, block: np.ndarray, real: bool) -> np.ndarray:
    """A block of `stored`, as real or complex numbers in double precision."""
    if block.dtype.kind not in "biufc" or (real and np.iscomplexobj(block) and np.imag(block).any()):
        raise InputError(
            f"{stored.label} must hold {'real ' * real}numbers: check the names and their order."
        )
    return np.real(block).astype(float, copy=False) if real else block.astype(complex, copy=False)


def vector(stored: Stored, limit: int) -> Float[np.ndarray, " n"]:
    """A real row or column."""
    check_size(stored.label, stored.shape, "use fewer", limit)
    if sum(n > 1 for n in stored.shape) > 1 or 0 in stored.shape:
        raise InputError(f"{stored.label} has shape {stored.shape}: it must be one row or one column.")
    return numbers(stored, stored[:], real=True).ravel()


def orient(stored: Stored, count: int, axis: int | None, matlab: bool) -> Stored:
    """With the axis of length `count` last. A column, or MATLAB's row, becomes a vector."""
    shape = stored.shape
    if shape == (count, 1) or (matlab and shape == (1, count)):
        return Stored.lazy(stored.label, (count,), lambda: stored[:].ravel())
    if axis is None and matlab and shape == (count, count):
        raise InputError(
            f"{stored.label} is square: give --axis 0 if signals are columns, or --axis -1 if rows."
        )
    if axis == 0 or (axis is None and len(shape) == 2 and shape[1] != count):
        stored = stored.transposed() if len(shape) <= 2 else stored.moved(0, -1)
    if stored.shape[-1:] != (count,) or 0 in shape:
        raise InputError(
            f"{stored.label} has shape {shape}, but needs signals of {count} entries: "
            "check the names, and --axis."
        )
    check_size(stored.label, stored.shape, "split the batch", MAX_SIGNALS * count)
    return stored


def joined(parts: Sequence[Stored], polar: Polar | None) -> Stored:
    """Complex samples, from one array or from their two parts."""
    first, last = parts[0], parts[-1]
    if first.shape != last.shape:
        raise InputError(
            f"{first.label} has shape {first.shape}, and its imaginary part {last.shape}: they must agree."
        )

    def read(index: tuple[slice, ...]) -> np.ndarray:
        blocks = [numbers(part, part.read(index), real=len(parts) == 2) for part in parts]
        if polar is not None:
            return polar.to_complex(blocks[0], blocks[1], parts[polar.swapped].label)
        return blocks[0] if len(parts) == 1 else np.stack(blocks, axis=-1).view(complex)[..., 0]

    return Stored(first.label, first.shape, read)
