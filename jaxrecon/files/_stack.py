"""Samples in three dimensions that are whole along one axis, so that an FFT parts them into slices."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._base.errors import InputError
from ._scan import Index, first_sound

Points = tuple[Float[np.ndarray, "n d"], Complex[np.ndarray, "channels n"]]
"""Cycles per field of view, and their samples."""
_OFF_GRID = 1e-3  # cycles by which a plane may miss its place


class Stack(NamedTuple):
    """The slices across `axis`."""

    axis: int
    cycles: Float[np.ndarray, "n 2"]  # within each slice
    samples: Complex[np.ndarray, "slices channels n"]

    @classmethod
    def of(cls, points: Points, axes: Index = (2, 1, 0), slices: int | None = None) -> "Stack | None":
        """Along the first of `axes` that serves, if any. By default there are as many `slices` as planes."""
        cycles, samples = points
        for axis in axes:
            along, rest = cycles[:, axis] - cycles[:, axis].min(), np.delete(cycles, axis, axis=1)
            planes = np.round(along)
            count = int(planes.max()) + 1 if planes.max() < len(planes) else 0
            centred = abs(cycles[:, axis].min() + count / 2) <= 1
            if not (count and centred and len(planes) % count == 0 and abs(along - planes).max() < _OFF_GRID):
                continue
            order = np.lexsort((*np.round(rest, 3).T, planes)).reshape(count, -1)
            if np.ptp(rest[order], axis=0).max() < _OFF_GRID and (np.arange(count) == planes[order].T).all():
                places = (np.arange(slices or count) - (slices or count) // 2) / (slices or count)
                waves = np.exp(2j * np.pi * np.outer(places, cycles[order[:, 0], axis]))
                waves = waves.astype(np.result_type(samples, np.complex64))
                return cls(axis, rest[order[0]], np.tensordot(waves, samples[:, order], (1, 1)))
        return None

    @property
    def plane(self) -> tuple[int, int]:
        """The other two axes."""
        first, second = (axis for axis in range(3) if axis != self.axis)
        return first, second

    @property
    def note(self) -> str:
        """What is lost by going slice by slice."""
        return (
            f"The scan is encoded in three dimensions and was taken slice by slice, so axis {self.axis} "
            "still rings: --volume takes it whole."
        )


def stacked(
    path: Path, volume: Callable[[Index], Points], batch: Index
) -> tuple[Stack, Callable[[Index], Points]] | None:
    """The first volume's stack, and the points at (slice, *index). None if no volume has a full axis."""
    unlike = f"The volumes in {path} are not all sampled alike: split the file."

    @functools.lru_cache(1)
    def stack_at(index: Index) -> Stack:
        if (stack := Stack.of(volume(index))) is None:
            raise InputError(unlike)
        return stack

    try:
        first = first_sound(stack_at, batch)
    except InputError:
        first_sound(volume, batch)  # raises if none can be read at all
        return None

    def read(index: Index) -> Points:
        stack = stack_at(index[1:])
        if (stack.axis, len(stack.samples)) != (first.axis, len(first.samples)):
            raise InputError(unlike)
        return stack.cycles, stack.samples[index[0]]

    return first, read


def no_volume(path: Path) -> InputError:
    """For --volume with a file that holds none."""
    return InputError(
        f"{path} is not encoded in three dimensions, so it holds no volume: leave --volume out."
    )
