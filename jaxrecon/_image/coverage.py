"""Which whole frequencies a pattern covers, and which lie between its samples. NumPy's, on the host."""

import numpy as np
from jaxtyping import Bool, Float

from .grid import Sizes

_WHOLE = 0.01  # cycles, by which a lattice may be off


def is_lattice(cycles: Float[np.ndarray, "n d"]) -> bool:
    """Whether they differ by whole numbers, or nearly."""
    return bool(abs(cycles - cycles[0] - np.round(cycles - cycles[0])).max() < _WHOLE)


def covered(cycles: Float[np.ndarray, "n d"], size: Sizes) -> Bool[np.ndarray, "*size"]:
    """The entries of a centred DFT that are nearest to a sample."""
    table, index = np.zeros(size, bool), np.floor(cycles + 0.5 + _WHOLE).astype(int) + np.array(size) // 2
    table[*index[((index >= 0) & (index < size)).all(axis=1)].T] = True
    return table


def spanned(table: Bool[np.ndarray, "*size"]) -> Bool[np.ndarray, "*size"]:
    """With the entries that have covered ones on both sides, along any axis."""
    between = np.zeros_like(table)
    for axis in range(table.ndim):
        after, before = (np.logical_or.accumulate(side, axis) for side in (table, np.flip(table, axis)))
        between |= after & np.flip(before, axis)
    return between
