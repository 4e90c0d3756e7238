"""The job for a NIfTI image."""

from collections.abc import Generator, Mapping
from typing import Any

import numpy as np

from .._base.status import Status
from .._image.method import ImageMethod
from .._image.pixels import measured_lines
from .._image.result import Image
from .._verbs.series import Series
from .._verbs.unring import MESSAGES
from ..files._scan import Index
from .job import Job

_EMPTY_SIDE = "One side of the spectrum is empty, as after partial Fourier, and was taken as not measured."
_PARTIAL = 0.9  # of the spectrum. Partial Fourier measures at most 7/8


class FromPixels(Job):
    """Each slice is the inverse DFT of its samples."""

    @property
    def messages(self) -> Mapping[Status, str]:
        return MESSAGES

    @property
    def dtype(self) -> Any:
        return np.complex64

    def images(
        self, method: ImageMethod, indices: list[Index], with_edges: bool
    ) -> Generator[Image, None, None]:
        series = Series(self._pixels(self.strongest), method, self.shape, self.scan.fov, self.real)
        return series.one_by_one(lambda number: self._pixels(indices[number]), len(indices), with_edges)

    def sizes(self, index: Index) -> np.ndarray:
        sizes = abs(self._pixels(index))
        return sizes[np.isfinite(sizes)]

    def inspected(self) -> "FromPixels":
        """With a note if the image is one of partial Fourier."""
        if not self.scan.real and measured_lines(self._pixels(self.strongest)).mean() < _PARTIAL:
            self.notes.append(_EMPTY_SIDE)
        return self

    def _pixels(self, index: Index) -> np.ndarray:
        assert self.scan._pixels is not None
        return self.scan._pixels[index].astype(np.float32 if self.scan.real else np.complex64)
