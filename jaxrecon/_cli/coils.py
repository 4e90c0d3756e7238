"""An undersampled scan of several coils, with sensitivities that are found in it."""

import math
from typing import Any

import numpy as np

from .. import files
from .._base.strays import FEW_CYCLES, strays
from .._image.compression import strongest_mixes
from .._image.coverage import covered, is_lattice, spanned
from .._verbs.sensitivities import find_sensitivities
from ..files._disk import MAX_ENTRIES

FOUND = "The scan is undersampled, so the coils' sensitivities were estimated from its centre, by ESPIRiT."
_FULL_LATTICE = 0.95  # the share of its points under which lines were skipped on purpose
_FULL_TRAJECTORY = 0.6  # full spokes with an oversampled readout come near 0.7 of them


def has_gaps(piece: files.Slice, fov: tuple[float, ...]) -> bool:
    """Whether much is missing between the samples. What partial Fourier leaves out is no gap."""
    cycles = piece.frequencies * fov
    taken = np.isfinite(cycles).all(axis=1) & (True if piece.weights is None else piece.weights > 0)
    cycles = cycles[taken][~strays(cycles[taken], FEW_CYCLES)]
    if not len(cycles):
        return False
    size = tuple(2 * math.ceil(highest) + 1 for highest in abs(cycles).max(axis=0))
    if math.prod(size) > MAX_ENTRIES:
        return False  # they are in a wrong unit, which the status reports
    table, full = covered(cycles, size), _FULL_LATTICE if is_lattice(cycles) else _FULL_TRAJECTORY
    return bool(table.sum() < full * spanned(table).sum())


def maps_of(calibration: files.Slice, shape: tuple[int, ...], fov: tuple[float, ...]) -> np.ndarray:
    """Raises `InputError` if there is too little to find them from."""
    frequencies, samples, weights = calibration
    frequencies = frequencies.astype(np.real(samples).dtype)
    return np.asarray(find_sensitivities(frequencies, samples, shape, fov=fov, weights=weights))


def compressed(samples: Any, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples and the maps of a few virtual coils."""
    compress = np.asarray(strongest_mixes(samples)).conj().T
    return compress @ samples, np.tensordot(compress, maps, 1)
