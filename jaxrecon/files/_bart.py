"""BART's pairs of files: the sizes in NAME.hdr, and complex64 numbers in NAME.cfl, first axis fastest."""

import contextlib
import math
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from .._base.errors import InputError
from ._disk import reading, replacing, with_ending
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
    were_taken,
    whole_frequencies,
)
from ._stack import no_volume, stacked

AXES = (
    *("read", "phase 1", "phase 2", "coil", "map", "contrast", "coefficient", "coefficient 2", "iteration"),
    *("shift", "repetition", "phase", "level", "slice", "average", "set"),
)
"""What each of BART's sixteen axes stands for."""
_COIL, _SLICE = AXES.index("coil"), AXES.index("slice")
_MOST_HEADER_BYTES = 1 << 16
_PEAKED, _ALIKE = 10, 0.3  # a spectrum's peak over its mean; the weakest spoke over the strongest
_ZEROS = 1 << 24  # bytes to write at once
_UNIT = 1.0, 1.0


def pair(path: Path) -> tuple[Path, Path]:
    """The header and the data, for a name with either suffix or with none."""
    old = path.suffix.lower() if path.suffix.lower() in (".cfl", ".hdr") else ""
    return with_ending(path, old, ".hdr"), with_ending(path, old, ".cfl")


def is_bart(path: Path) -> bool:
    """Whether the name is that of a pair."""
    return path.suffix.lower() in (".cfl", ".hdr") or bool(
        path.name and not path.is_file() and any(p.exists() for p in pair(path))
    )


def read_array(path: Path) -> Complex[np.ndarray, "*axes"]:
    """With all sixteen axes. It stays on disk until it is sliced."""
    header, data = pair(path)
    with reading(header), header.open("rb") as file:
        line = re.search(rb"# *Dimensions\s*\n([\d \t]+)(?:[\r\n]|\Z)", file.read(_MOST_HEADER_BYTES))
        shape = [int(size) for size in line[1].split()] if line else []
    if not shape or 0 in shape or math.prod(shape[len(AXES) :]) > 1:
        raise InputError(f"{header} is no header of BART: it needs sizes on the line after '# Dimensions'.")
    with reading(data):
        if data.stat().st_size != 8 * math.prod(shape):
            raise InputError(
                f"{data} has {data.stat().st_size:,} bytes, which does not fit the sizes in {header}."
            )
        return np.memmap(data, "<c8", "r", shape=(*shape, *[1] * len(AXES))[: len(AXES)], order="F")


@contextlib.contextmanager
def writing_array(
    path: Path, shape: tuple[int, ...], sections: Mapping[str, np.ndarray]
) -> Iterator[Complex[np.ndarray, "*axes"]]:
    """An array to fill in. The pair appears when the block ends without an error.

    `sections` follow the sizes in the header, each as one line of numbers. BART passes over them.
    """
    header, data = pair(path)
    with replacing(header, like=data) as sizes, replacing(data) as numbers:
        lines = {"Dimensions": shape} | {name: [f"{v:.6g}" for v in a.flat] for name, a in sections.items()}
        sizes.write_text("".join(f"# {name}\n{' '.join(map(str, line))}\n" for name, line in lines.items()))
        _reserve(numbers, 8 * math.prod(shape))
        array = np.memmap(numbers, "<c8", "r+", shape=shape, order="F")
        yield array
        array.flush()


def _reserve(path: Path, size: int) -> None:
    """A mapped page that finds the disk full would kill the process, so the room is taken first."""
    with path.open("r+b") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
            return
        for start in range(0, size, _ZEROS):
            file.write(bytes(min(_ZEROS, size - start)))


def open_bart(path: Path, trajectory: Complex[np.ndarray, "*axes"] | None, volume: bool) -> Scan:
    """Cartesian samples, or those of a trajectory in cycles per field of view."""
    data = read_array(path)
    used = sorted(
        (axis for axis in range(_COIL + 1, len(AXES)) if data.shape[axis] > 1),
        key=lambda axis: axis != _SLICE,
    )
    batch, names = tuple(data.shape[axis] for axis in used), tuple(AXES[axis] for axis in used)
    channels, space = data.shape[_COIL], tuple(axis for axis in range(3) if data.shape[axis] > 1)
    check_extent(path, batch, channels, tuple(data.shape[axis] for axis in space))

    def block(array: np.ndarray, index: Index) -> np.ndarray:
        """The first four axes, with the coils first. An axis of size 1 serves the whole batch."""
        at = dict(zip(used, index, strict=True))
        rest = [at.get(axis, 0) % array.shape[axis] for axis in range(_COIL + 1, len(AXES))]
        return np.moveaxis(np.array(array[:, :, :, :, *rest]), _COIL, 0)

    if trajectory is None and len(space) == 2:
        if volume:
            raise no_volume(path)
        shape, layout = (data.shape[space[0]], data.shape[space[1]]), Layout(names, (space[0], space[1]))
        powers = pooled_power(lambda index: block(data, index).reshape(channels, *shape), batch)
        if data.shape[0] == 1 and _are_spokes(powers):
            raise InputError(
                f"{path} looks like spokes or spirals, not Cartesian lines: give its --trajectory."
            )
        notes = (NOT_CENTRED,) * (central_share(powers) < CENTRED or _are_spokes(powers))

        def read(index: Index) -> Slice:
            return cartesian_slice(block(data, index).reshape(channels, *shape), _UNIT)

        return Scan(
            batch, channels, _UNIT, _UNIT, (2 * shape[0], 2 * shape[1]), read, notes=notes, _layout=layout
        )
    if trajectory is None and len(space) < 2:
        raise InputError(
            f"{path} has the sizes {data.shape[:4]}, which make no image: give its --trajectory."
        )
    if trajectory is not None:
        _check_fits(path, data.shape, trajectory.shape)

    def points(index: Index) -> tuple[Float[np.ndarray, "n 3"], Complex[np.ndarray, "channels n"]]:
        samples = block(data, index).reshape(channels, -1)
        if trajectory is None:
            return whole_frequencies(data.shape[:3]), samples
        return np.real(block(trajectory, index)).reshape(3, -1).T.astype(float), samples

    def taken_points(index: Index) -> tuple[Float[np.ndarray, "n 3"], Complex[np.ndarray, "channels n"]]:
        cycles, samples = points(index)
        taken = were_taken(samples)
        return cycles[taken], samples[:, taken]

    model = next((index for index in np.ndindex(batch) if block(data, index).any()), (0,) * len(batch))
    cycles = taken_points(model)[0]
    flat = [axis for axis in (2, 1, 0) if np.ptp(np.nan_to_num(cycles[:, axis])) < 1e-4]
    if flat:
        if volume:
            raise no_volume(path)
        size = twice_the_band(path, np.delete(cycles, flat[0], axis=1))

        def read_flat(index: Index) -> Slice:
            cycles, samples = points(index)
            return taken_slice(np.delete(cycles, flat[0], axis=1), samples)

        return Scan(batch, channels, _UNIT, _UNIT, size, read_flat, _layout=Layout(names))
    parted = None if volume else stacked(path, taken_points, batch)
    if parted is None:
        size = tuple(2 * n for n in data.shape[:3]) if trajectory is None else twice_the_band(path, cycles)
        cube = (1.0,) * 3
        return Scan(
            batch, channels, cube, cube, size, lambda i: taken_slice(*points(i)), _layout=Layout(names)
        )
    stack, read_plane = parted
    size, thickness = twice_the_band(path, stack.cycles), 1 / len(stack.samples)
    layout = Layout(("depth", *names), stack.plane, np.diag([1, 1, thickness, 1]))
    return Scan(
        (len(stack.samples), *batch),
        channels,
        _UNIT,
        _UNIT,
        size,
        lambda i: Slice(*read_plane(i)),
        notes=(stack.note,),
        _layout=layout,
    )


def _check_fits(path: Path, data: tuple[int, ...], trajectory: tuple[int, ...]) -> None:
    shared = all(t in (1, d) for t, d in zip(trajectory[_COIL + 1 :], data[_COIL + 1 :], strict=True))
    if (data[0], *trajectory[:4]) != (1, 3, *data[1:3], 1) or not shared:
        raise InputError(
            f"{path} has the sizes {data[:4]} and its trajectory {trajectory[:4]}: they must be "
            "(1, samples, spokes, coils) and (3, samples, spokes), and agree on the further axes."
        )


def _are_spokes(powers: Float[np.ndarray, "n0 n1"]) -> bool:
    """Spokes all pass through frequency 0, so each is as strong as the rest, as no Cartesian line is."""
    lines = powers.sum(axis=0)
    return bool(powers.max() > _PEAKED * powers.mean() and lines.min() > _ALIKE * lines.max())
