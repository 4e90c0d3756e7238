"""Arrays on a grid of any dimension."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int


def along(vector: Any, axis: int, dimensions: int) -> Any:
    """A vector as an array of so many dimensions, lying along one of them."""
    shape = [1] * dimensions
    shape[axis] = -1
    return vector.reshape(shape)


def outer(combine: Callable[[Any, Any], Any], vectors: Sequence[Any]) -> Any:
    """The array whose entry (i, j, …) combines vectors[0][i], vectors[1][j], …"""
    return functools.reduce(combine, (along(v, axis, len(vectors)) for axis, v in enumerate(vectors)))


def flat_index(whole: Any, size: Sequence[int]) -> Any:
    """Where points (..., d) of whole numbers lie in a flattened grid that repeats."""
    index = 0
    for axis, count in enumerate(size):
        index = index * count + whole[..., axis] % count
    return index


def mirrored(spectra: Any, dimensions: int) -> Any:
    """With the entry of each frequency at its negative, along the last axes. They are in the FFT's order."""
    axes = tuple(range(-dimensions, 0))
    xp = spectra.__array_namespace__()
    return xp.roll(xp.flip(spectra, axes), 1, axes)


def centred_lattice(shape: Sequence[int]) -> Int[np.ndarray, "n d"]:
    """The frequencies of a flattened array that has frequency 0 at index n // 2."""
    return np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
