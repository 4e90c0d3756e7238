"""A volume cut into blocks that overlap, and blended from them again. All of it is NumPy's, on the host."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from .._base.axes import outer
from .._base.nufft import fast_size
from .grid import Sizes

Volumes = Inexact[np.ndarray, "channels *size"]
Corner = tuple[int, ...]
_OVERLAP = 12  # cells
_RIM = 3  # of those, at each end of a block, do not count: there it meets its own other side


class _Cut(NamedTuple):
    """How one axis is cut. It wraps around, as the volume's Fourier series does."""

    cells: int
    side: int  # of a block
    starts: list[int]

    @classmethod
    def of(cls, cells: int, longest: float) -> "_Cut":
        count = math.ceil(cells / max(longest - _OVERLAP, _OVERLAP))
        side = fast_size(cells / count + _OVERLAP)
        if cells <= max(longest, side):
            return cls(cells, cells, [0])
        return cls(cells, side, [cells * block // count for block in range(count)])

    def places(self, start: int, pixels: int) -> Int[np.ndarray, " pixels"]:
        """Where those of a block lie among the volume's, if both have their pixel n // 2 at their centre."""
        finer, centre = pixels // self.side, start + self.side // 2 - self.cells // 2
        total = finer * self.cells
        return (np.arange(pixels) - pixels // 2 + finer * centre + total // 2) % total

    def shares(self, start: int, pixels: int) -> Float[np.ndarray, " pixels"]:
        """Of a block's pixels in the blend."""
        if len(self.starts) == 1:
            return np.ones(pixels)
        inwards = (np.arange(pixels) + 0.5) * self.side / pixels
        ramp = np.clip((np.minimum(inwards, inwards[::-1]) - _RIM) / (_OVERLAP - 2 * _RIM), 0, 1)
        everywhere = np.concatenate([self.places(other, pixels) for other in self.starts])
        return ramp / np.bincount(everywhere, np.tile(ramp, len(self.starts)))[self.places(start, pixels)]


class Tiling:
    """Blocks of one size, which is about `most` cells or fewer."""

    def __init__(self, cells: Sizes, most: float):
        self._cuts = [_Cut.of(count, most ** (1 / len(cells))) for count in cells]
        self.block: Sizes = tuple(cut.side for cut in self._cuts)
        self.corners: list[Corner] = list(itertools.product(*(cut.starts for cut in self._cuts)))

    def cut(self, volume: Volumes, corner: Corner) -> Volumes:
        """One block, of a volume that has a pixel for each cell."""
        axes = zip(self._cuts, corner, strict=True)
        return volume[:, *np.ix_(*(cut.places(start, cut.side) for cut, start in axes))]

    def blend(self, volume: Volumes, corner: Corner, block: Any) -> None:
        """Add a block's share to a volume. Both may have several pixels to each cell."""
        axes = list(zip(self._cuts, corner, block.shape[1:], strict=True))
        shares = [cut.shares(start, pixels).astype(np.real(volume).dtype) for cut, start, pixels in axes]
        places = np.ix_(*(cut.places(start, pixels) for cut, start, pixels in axes))
        volume[:, *places] += outer(np.multiply, shares)[None] * block
