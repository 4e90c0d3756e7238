"""Frequencies that lie far beyond all others. A grid that held them would be mostly empty, and huge."""

import numpy as np
from jaxtyping import Bool, Float

FEW_CYCLES = 8.0  # per field of view, which cost little whatever the other frequencies are
_FEW = 0.01  # of the frequencies, or one
_GAP = 4.0  # times the reach of the others
_LEAST_COUNT = 16  # under which there is no crowd to stray from


def strays(frequencies: Float[np.ndarray, "n axes"], least: float) -> Bool[np.ndarray, " n"]:
    """The few that lie beyond a wide gap. The others are taken to reach `least` in any case."""
    reach = np.nan_to_num(abs(frequencies), nan=0, posinf=0).max(axis=1)
    outermost = np.maximum(np.sort(reach)[-1 - max(int(_FEW * len(reach)), 1) :], least)
    gaps = np.flatnonzero((outermost[1:] > _GAP * outermost[:-1]) & (outermost[:-1] > 0))
    return reach > (outermost[gaps[0]] if len(gaps) and len(reach) >= _LEAST_COUNT else np.inf)
