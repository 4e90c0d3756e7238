"""An undersampled scan of several coils, with sensitivities that are found in it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .. import files
from .._base.status import Status
from .._base.tracing import pinned
from .._image.arguments import ImageArguments, gather_image
from .._image.compression import strongest_mixes
from .._image.diagnosis import pattern_doubts
from .._image.grid import Grid
from .._image.pattern import Pattern
from .._image.scanner import Scanner
from .._verbs.image import Image
from .._verbs.sensitivities import find_sensitivities

FOUND = "The scan is undersampled, so the coils' sensitivities were estimated from its centre, by ESPIRiT."


def is_undersampled(piece: files.Slice, shape: tuple[int, ...], fov: tuple[float, float]) -> bool:
    """Whether each channel on its own would be aliased."""
    arguments, grid, _, _ = gather_image(
        piece.frequencies, piece.samples[0], shape, fov, piece.weights, None, None
    )
    return bool(_doubts(arguments, grid) & Status.UNDERSAMPLED.value)


@jax.jit
@pinned
def _doubts(arguments: ImageArguments, grid: Grid) -> Any:
    given: Any = arguments
    pattern = Pattern(given.frequencies, given.weights, given.fov, grid)
    return pattern_doubts(Scanner(pattern, True, None, None, False), 1)


def maps_of(calibration: files.Slice, shape: tuple[int, ...], fov: tuple[float, float]) -> np.ndarray:
    """Raises `InputError` if there is too little to find them from."""
    frequencies, samples, weights = calibration
    frequencies = frequencies.astype(np.real(samples).dtype)
    return np.asarray(find_sensitivities(frequencies, samples, shape, fov=fov, weights=weights))


def through_maps(
    reconstruct: Callable[[np.ndarray, np.ndarray], Image], samples: Any, maps: np.ndarray
) -> Image:
    """`reconstruct(samples, maps)` of the compressed coils, with values for each of the original ones."""
    compress = np.asarray(strongest_mixes(samples)).conj().T
    image = reconstruct(compress @ samples, np.tensordot(compress, maps, 1))
    return dataclasses.replace(image, values=maps * np.asarray(image.values)[None])
