"""The job for raw samples."""

import dataclasses
import functools
import math
from collections.abc import Generator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex

from .. import files
from .._base.cores import side_by_side
from .._base.errors import InputError
from .._base.memory import memory_needed
from .._base.status import Status
from .._base.strays import FEW_CYCLES
from .._image.diagnosis import MESSAGES
from .._image.method import ImageMethod
from .._image.result import Image
from .._methods.auto import Auto
from .._verbs.blocks import is_large
from .._verbs.image import reconstruct_image
from .._verbs.large import LargeScans
from ..files._guide import GuideFile
from ..files._scan import Index, check_strays, first_sound
from . import coils
from .job import Job
from .outcome import label
from .terminal import say

_NO_PRIOR = (
    "The volume is undersampled, and too large for the prior to take its aliasing out: least squares alone "
    "did that. If one axis is fully sampled, compare with the slices that you get without --volume."
)


class _Task(NamedTuple):
    """All that is read for one slice. Workers do not touch the file."""

    place: Index
    piece: files.Slice
    calibration: files.Slice | None


@dataclasses.dataclass
class FromSamples(Job):
    """Each slice may have a pattern and maps of its own."""

    maps: Complex[np.ndarray, "..."] | None
    guide: GuideFile | None
    _found: dict[Index, np.ndarray] | None = None  # the strongest slice's maps, if each finds its own

    @property
    def messages(self) -> Mapping[Status, str]:
        return MESSAGES

    @property
    def dtype(self) -> Any:
        return self._model.samples.dtype

    def images(
        self, method: ImageMethod, indices: list[Index], with_edges: bool
    ) -> Generator[Image, None, None]:
        large = LargeScans(self.shape, self.scan.fov, self.real, with_edges) if self._is_large else None
        first, chosen = None, method
        if isinstance(method, Auto):
            first = self._image(self._task(self.strongest), method, large)
            chosen: Any = method if first.status & Status.ERROR else first.method

        def image_of(task: _Task | None) -> Image:
            if task is None:
                assert first is not None
                return first
            image = self._image(task, chosen, large)
            return image if first is None else dataclasses.replace(image, noise=first.noise)

        tasks = (None if first and index == self.strongest else self._task(index) for index in indices)
        if large is not None:  # its blocks are shared out
            return (image_of(task) for task in tasks)
        need = self._memory(chosen) if len(indices) > 1 else math.inf
        return side_by_side(image_of, tasks, need, jax.local_devices())

    def _memory(self, method: ImageMethod) -> int:
        """The bytes that a slice needs. The trace that shows this serves its compilation too."""
        task = self._task(self.strongest)
        samples, maps = task.piece.samples, None if self.maps is None else self.maps[task.place]
        if (found := self._own_maps(task)) is not None:
            samples, maps = coils.compressed(samples, found)
        return memory_needed(lambda y: self._reconstructed(task, y, maps, method, None).values, samples)

    def sizes(self, index: Index) -> np.ndarray:
        """A bad slice counts less than an empty one."""
        try:
            sizes = abs(self.scan[index].samples)
        except InputError:
            return np.array(-1.0)
        return sizes if np.isfinite(sizes).all() else np.array(-1.0)

    def inspected(self) -> "FromSamples":
        """Set to find maps, if the slices need them and the strongest allows it; with notes and warnings."""
        if self.guide is not None and self._is_large:
            raise InputError(
                "The volume is so large that it goes in blocks, which take no --guide: give a smaller "
                "--size, or leave --volume out."
            )
        if not coils.has_gaps(self._model, self.scan.fov):
            return self
        self.warnings += [_NO_PRIOR] * self._is_large
        if self.maps is None and not self.real and self.scan.channels > 1:
            calibration = self.scan._calibration(self.strongest) or self._slice(self.strongest)
            try:
                self._found = {self.strongest: coils.maps_of(calibration, self.shape, self.scan.fov)}
                self.notes.append(coils.FOUND)
            except InputError as error:
                self.warnings.append(str(error).replace("`sensitivities`", "--sensitivities"))
        return self

    @functools.cached_property
    def _model(self) -> files.Slice:
        return first_sound(self.scan.__getitem__, self.scan.batch)

    @functools.cached_property
    def _cells(self) -> list[int]:
        """How many the band resolves along each axis."""
        cycles = np.nan_to_num(abs(self._model.frequencies * self.scan.fov), posinf=0)
        return [max(math.ceil(2 * highest), 1) for highest in cycles.max(axis=0)]

    @property
    def _is_large(self) -> bool:
        return is_large(np.maximum(self._cells, np.divide(self.shape, 2)).tolist(), self.scan.channels)

    def _task(self, index: Index) -> _Task:
        try:
            calibration = None if self._found is None else self.scan._calibration(index)
        except InputError:
            calibration = None
        return _Task(index, self._slice(index), calibration)

    def _slice(self, index: Index) -> files.Slice:
        """One that cannot be read gets bad samples, so that it fails alone."""
        try:
            piece = self.scan[index]
            check_strays("this slice", piece.frequencies * self.scan.fov, FEW_CYCLES)
            return piece
        except InputError as error:
            say(f"error: slice {label(index)}: {error}")
            return self._model._replace(samples=np.full_like(self._model.samples, np.nan))

    def _image(self, task: _Task, method: ImageMethod, large: LargeScans | None) -> Image:
        samples = task.piece.samples
        if (found := self._own_maps(task)) is None:
            return self._reconstructed(
                task, samples, None if self.maps is None else self.maps[task.place], method, large
            )
        image = self._reconstructed(task, *coils.compressed(samples, found), method, large)
        return dataclasses.replace(image, values=found * np.reshape(image.values, (1, *found.shape[1:])))

    def _reconstructed(
        self,
        task: _Task,
        samples: Any,
        maps: np.ndarray | None,
        method: ImageMethod,
        large: LargeScans | None,
    ) -> Image:
        frequencies, _, weights = task.piece
        if large is not None:
            return large(frequencies, samples, weights, maps, method)
        return reconstruct_image(
            frequencies.astype(np.finfo(samples.dtype).dtype),
            samples,
            self.shape,
            fov=self.scan.fov,
            method=method,
            real=self.real,
            weights=weights,
            sensitivities=maps,
            guide=self.guide.of(task.place, self.shape) if self.guide and method.follows_guide else None,
            throw=False,
        )

    def _own_maps(self, task: _Task) -> np.ndarray | None:
        """A slice that is empty, or has no centre to find maps in, goes without. Its status then warns."""
        if self._found is None or task.place in self._found:
            return (self._found or {}).get(task.place)
        try:
            return coils.maps_of(task.calibration or task.piece, self.shape, self.scan.fov)
        except InputError:
            return None
