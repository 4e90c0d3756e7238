"""What `jaxrecon image` is to make of a scan: the pixels, the order of the slices, and the strongest."""

import abc
import dataclasses
import functools
from collections.abc import Generator, Mapping
from typing import Any

import numpy as np

from .. import files
from .._base.axes import along
from .._base.status import Status
from .._image.method import ImageMethod
from .._image.result import Image
from ..files._images import Extent, image_arrays
from ..files._scan import Index


@dataclasses.dataclass
class Job(abc.ABC):
    """A scan, and all that its slices share. A volume counts as a slice."""

    scan: files.Scan
    size: tuple[int, ...]  # over the recon space
    real: bool
    combines: bool  # the channels give one image
    notes: list[str] = dataclasses.field(default_factory=list, kw_only=True)
    warnings: list[str] = dataclasses.field(default_factory=list, kw_only=True)

    @property
    @abc.abstractmethod
    def messages(self) -> Mapping[Status, str]:
        """What the status bits mean."""

    @property
    @abc.abstractmethod
    def dtype(self) -> Any:
        """Of the values, if they are complex."""

    @abc.abstractmethod
    def images(
        self, method: ImageMethod, indices: list[Index], with_edges: bool
    ) -> Generator[Image, None, None]:
        """Over the encoded space, with the settings that `method` chooses for the strongest slice."""

    @abc.abstractmethod
    def sizes(self, index: Index) -> np.ndarray:
        """Those of a slice's numbers that count towards its strength."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Over the encoded space, in pixels that are as nearly as can be those of `size`."""
        return over_encoded_space(self.size, self.scan)

    @property
    def channels(self) -> Index:
        """The values' axis for them, if there is one."""
        kept = not self.combines and (self.scan.channels > 1 or self.scan._layout.channel_axis)
        return (self.scan.channels,) * kept

    @property
    def order(self) -> list[Index]:
        """The first axis runs fastest, so that a slab is read once for all of its slices."""
        return [index[::-1] for index in np.ndindex(self.scan.batch[::-1])]

    @functools.cached_property
    def strongest(self) -> Index:
        """By a sum of sizes, which one spike hardly changes."""
        return max(self.order, key=lambda index: self.sizes(index).sum(dtype=float))

    @property
    def extent(self) -> Extent:
        """Of the output."""
        scan, sides = self.scan, zip(self.size, self.shape, self.scan.fov, strict=True)
        x = tuple((np.arange(pixels) - pixels // 2) * (fov / whole) for pixels, whole, fov in sides)
        places = {"positions": scan.positions, "directions": scan.directions}
        places = {name: array for name, array in places.items() if array is not None}
        dtype = np.finfo(self.dtype).dtype if self.real else self.dtype
        return Extent(scan.batch, self.channels, x, dtype, scan._layout, places)

    def arrays(self, image: Image) -> dict[str, np.ndarray]:
        """Over the recon space."""
        arrays = image_arrays(image)
        arrays["values"] = arrays["values"].reshape(*self.channels, *self.shape)
        return {name: self._cropped(array) if array.ndim else array for name, array in arrays.items()}

    def _cropped(self, array: np.ndarray) -> np.ndarray:
        """A recon space that is wider than the encoded one gets zeros around it."""
        for axis, (pixels, whole) in enumerate(zip(self.size, self.shape, strict=True), -len(self.size)):
            if pixels != whole:
                index = np.arange(pixels) - pixels // 2 + whole // 2
                inside = along((index >= 0) & (index < whole), axis, array.ndim)
                array = np.where(inside, array.take(index, axis, mode="clip"), 0)
        return array


def over_encoded_space(size: tuple[int, ...], scan: files.Scan) -> tuple[int, ...]:
    """How many pixels it has, given those of the recon space."""
    sides = zip(size, scan.fov, scan.view, strict=True)
    return tuple(max(round(pixels * fov / view), 1) for pixels, fov, view in sides)
