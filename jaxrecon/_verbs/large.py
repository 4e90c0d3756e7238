"""The samples of a volume that is too large to be worked on at once.

Least squares first gives the plain volume, with a voxel for each cell, which `Blocks` then takes as pixels.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float

from .._base.status import Status
from .._image.arguments import gather_image
from .._image.coverage import covered, is_lattice, spanned
from .._image.grid import Grid, Sizes
from .._image.method import ImageMethod
from .._image.result import Image
from .._methods.frame import Frame
from .blocks import Blocks
from .image import image_of

_DIGITS = 4  # of a cycle, so that a frequency on the rim of the band is not rounded beyond it


@dataclasses.dataclass(frozen=True)
class LargeScans:
    """What the volumes of a file share."""

    shape: Sizes
    fov: Sequence[float]
    real: bool
    with_edges: bool

    def __call__(
        self,
        frequencies: Float[np.ndarray, "n 3"],
        samples: Complex[np.ndarray, "channels n"],
        weights: Float[np.ndarray, "*#channels n"] | None,
        maps: Complex[np.ndarray, "channels *own_size"] | None,
        method: ImageMethod,
    ) -> Image:
        """As `reconstruct_image` gives it, but on the host, with an axis of channels and with no `x`."""
        cycles = np.round(frequencies * self.fov, _DIGITS).astype(np.real(samples).dtype)
        taken = np.isfinite(cycles).all(axis=1) & (
            True if weights is None else np.atleast_2d(weights).any(axis=0)
        )
        band = 2 * abs(cycles[taken]).max(axis=0)
        cells = tuple(_cells(float(width), pixels) for width, pixels in zip(band, self.shape, strict=True))
        gathered = gather_image(cycles, samples, cells, 1.0, weights, maps, None)
        plain: Any = jax.device_get(image_of(gathered._replace(grid=Grid.plain(cells)), Frame(), self.real))

        volume = np.nan_to_num(plain.values).reshape(-1, *cells) / math.prod(self.fov)
        measured = _band(
            np.concatenate([cycles[taken], -cycles[taken]]) if self.real else cycles[taken], cells
        )
        image = Blocks(volume, measured, method, self.shape, self.fov, self.real)(volume, self.with_edges)
        spoiled = np.nan if plain.status & Status.ERROR else 1
        return dataclasses.replace(
            image,
            values=spoiled * image.values,
            magnitude=spoiled * image.magnitude,
            residual=np.hypot(image.residual, plain.residual),
            status=image.status | plain.status,
        )


def _cells(band: float, pixels: int) -> int:
    """Enough for the band: two pixels to a cell, or whole cells to a pixel."""
    if pixels % 2 == 0 and pixels // 2 >= band:
        return pixels // 2
    return pixels * max(math.ceil(band / pixels), 1)


def _band(cycles: Float[np.ndarray, "n 3"], cells: Sizes) -> Bool[np.ndarray, "*cells"]:
    """The entries of the plain volume's DFT that count as measured. Off a lattice its rim is too faint."""
    from scipy.ndimage import binary_erosion

    band = spanned(covered(cycles, cells))
    return band if is_lattice(cycles) else np.asarray(binary_erosion(band))
