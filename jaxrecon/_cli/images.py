"""`jaxrecon image`: a scan goes through the library, slice by slice."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex

from .. import files
from .._base.errors import InputError
from .._base.method import Method
from .._base.progress import track
from .._base.status import Status
from .._base.strays import FEW_CYCLES
from .._image.diagnosis import MESSAGES
from .._methods.frame import Frame
from .._verbs.image import Image, reconstruct_image
from .._verbs.unring import MESSAGES as PIXEL_MESSAGES
from .._verbs.unring import file_doubts, unring_slices
from ..files._disk import check_size
from ..files._images import Extent, image_arrays, writing_images
from ..files._method import describe
from ..files._scan import Index, check_strays, first_sound
from . import coils, plots
from .outcome import announce, label
from .terminal import plain, say

_MOST_WORKING_ENTRIES = 1 << 26  # pixels times channels. Each takes about 200 bytes


@dataclasses.dataclass(frozen=True)
class _Job:
    """A scan, and all that its slices share."""

    scan: files.Scan
    size: tuple[int, int]  # over the recon space
    real: bool
    maps: Complex[np.ndarray, "*batch channels m0 m1"] | None
    finds_maps: bool = False  # for each slice, in its own samples

    @property
    def shape(self) -> tuple[int, ...]:
        """Over the encoded space, in pixels that are as nearly as can be those of `size`."""
        sides = zip(self.size, self.scan.fov, self.scan.view, strict=True)
        return tuple(max(round(pixels * fov / view), 1) for pixels, fov, view in sides)

    @property
    def channels(self) -> Index:
        """The values' axis for them, if there is one."""
        kept = self.maps is None and (self.scan.channels > 1 or self.scan._layout.channel_axis)
        return (self.scan.channels,) * kept

    def extent(self, dtype: Any) -> Extent:
        """Of the output."""
        sides = zip(self.size, self.shape, self.scan.fov, strict=True)
        down, across = ((np.arange(pixels) - pixels // 2) * (fov / whole) for pixels, whole, fov in sides)
        scan = self.scan
        places = {"positions": scan.positions, "directions": scan.directions}
        places = {name: array for name, array in places.items() if array is not None}
        return Extent(scan.batch, self.channels, (down, across), dtype, scan._layout, places)

    def image(self, index: Index, method: Method) -> Image:
        """Of one slice, over the encoded space."""
        scan, maps = self.scan, None if self.maps is None else self.maps[index]
        if scan._pixels is not None:
            return unring_slices(self._pixels(index), 2, method, self.shape, scan.fov, self.real, maps)
        piece = self._slice(index)

        def reconstruct(samples: np.ndarray, maps: np.ndarray | None) -> Image:
            return reconstruct_image(
                piece.frequencies.astype(np.real(samples).dtype),
                samples,
                self.shape,
                fov=scan.fov,
                method=method,
                real=self.real,
                weights=piece.weights,
                sensitivities=maps,
                throw=False,
            )

        # A slice that is empty, or has no centre to find maps in, goes without. Its status then warns.
        if self.finds_maps:
            with contextlib.suppress(InputError):
                return coils.through_maps(reconstruct, piece.samples, self._own_maps(index))
        return reconstruct(piece.samples, maps)

    def calibrated(self) -> tuple["_Job", list[str], list[str]]:
        """The job that finds maps, if the strongest slice needs them and allows it; notes; and warnings."""
        scan = self.scan
        if self.maps is not None or self.real or scan.channels == 1:
            return self, [], []
        if not coils.is_undersampled(first_sound(scan.__getitem__, scan.batch), self.shape, scan.fov):
            return self, [], []
        try:
            self._own_maps(self._strongest)
        except InputError as error:
            return self, [], [str(error).replace("`sensitivities`", "--sensitivities")]
        return dataclasses.replace(self, finds_maps=True), [coils.FOUND], []

    def _own_maps(self, index: Index) -> np.ndarray:
        return coils.maps_of(self.scan._calibration(index) or self.scan[index], self.shape, self.scan.fov)

    @property
    def _order(self) -> list[Index]:
        """The first axis runs fastest, so that a volume is read once for all of its slices."""
        return [index[::-1] for index in np.ndindex(self.scan.batch[::-1])]

    @functools.cached_property
    def _strongest(self) -> Index:
        return max(self._order, key=self._strength)

    def arrays(self, image: Image) -> dict[str, np.ndarray]:
        """Over the recon space."""
        arrays = image_arrays(image)
        arrays["values"] = arrays["values"].reshape(*self.channels, *self.shape)
        return {name: self._cropped(array) if array.ndim else array for name, array in arrays.items()}

    def images(self, method: Method) -> Iterator[tuple[Index, Image]]:
        """Every slice, with the settings that `method` chooses for the strongest."""
        strongest = self._strongest
        first = self.image(strongest, method)
        doubts = 0 if self.scan._pixels is None else file_doubts(self._pixels(strongest))
        chosen = method if first.status & Status.ERROR else first.method
        for index in track(self._order, "Reconstructing", None):
            image = first if index == strongest else self.image(index, chosen)
            noise = first.noise if image.noise is None else image.noise
            yield index, dataclasses.replace(image, noise=noise, status=image.status | doubts)

    def _strength(self, index: Index) -> float:
        """A sum of sizes, which one spike hardly changes. A bad slice has none."""
        if self.scan._pixels is not None:
            sizes = abs(self._pixels(index))
            return sizes[np.isfinite(sizes)].sum()
        try:
            sizes = abs(self.scan[index].samples).sum(dtype=float)
        except InputError:
            return -1
        return sizes if np.isfinite(sizes) else -1

    def _pixels(self, index: Index) -> Any:
        assert self.scan._pixels is not None
        pixels = self.scan._pixels[index]
        return pixels.astype(np.complex64 if np.iscomplexobj(pixels) else np.float32)

    def _slice(self, index: Index) -> files.Slice:
        """One that cannot be read gets bad samples, so that it fails alone."""
        try:
            piece = self.scan[index]
            check_strays("this slice", piece.frequencies * self.scan.fov, FEW_CYCLES)
            return piece
        except InputError as error:
            say(f"error: slice {label(index)}: {error}")
            first = first_sound(self.scan.__getitem__, self.scan.batch)
            return first._replace(samples=np.full_like(first.samples, np.nan))

    def _cropped(self, array: np.ndarray) -> np.ndarray:
        """A recon space that is wider than the encoded one gets zeros around it."""
        for axis, pixels, whole in zip((-2, -1), self.size, self.shape, strict=True):
            index = np.arange(pixels) - pixels // 2 + whole // 2
            inside = ((index >= 0) & (index < whole)).reshape(-1, *[1] * (-1 - axis))
            array = np.where(inside, array.take(index, axis, mode="clip"), 0)
        return array


def run(
    scan: files.Scan,
    path: Path,
    output: Path,
    maps: np.ndarray | None,
    size: tuple[int, int] | None,
    method: Method,
    real: bool,
    plot: Path | None,
) -> int:
    """Write the images of the scan in `path`, and return the exit code."""
    job = _Job(scan, size or scan.size, real or scan.real, maps)
    check_size(
        "The image of all channels",
        (scan.channels, *job.shape),
        "give a smaller --size",
        _MOST_WORKING_ENTRIES,
    )
    job, notes, warnings = job.calibrated()
    notes, warnings = [*scan.notes, *notes], [*scan.warnings, *warnings]
    samples = first_sound(scan.__getitem__, scan.batch).samples
    settings = {
        "method": describe(method),
        "fov": scan.fov,
        "real": job.real,
        "batch_axes": scan._layout.axes,
        "notes": warnings + notes,
    }
    status, pictured = np.zeros(scan.batch, np.int32), None
    middle = tuple(count // 2 * (axis == 0) for axis, count in enumerate(scan.batch))
    with writing_images(
        output, job.extent(np.real(samples).dtype if job.real else samples.dtype), settings
    ) as put:
        for index, image in job.images(method):
            arrays = job.arrays(image)
            put(index, arrays)
            status[index] = arrays["status"]
            if not arrays["status"] & Status.ERROR and (pictured is None or index == middle):
                pictured = index, arrays
        code = announce(status, messages=MESSAGES if scan._pixels is None else PIXEL_MESSAGES, item="slice")
    for warning in warnings:
        say(f"warning: {warning}")
    if scan._layout.stacks is not None:
        say(f"note: {scan._layout.stacks}. They are in one array, in the order of their counters.")
    for note in notes:
        say(f"note: {note}")
    count = math.prod(scan.batch)
    print(
        plain(f"Wrote {output}: {count} image{'s' * (count > 1)} of {job.size[0]} by {job.size[1]} pixels.")
    )
    if plot is not None and pictured is not None:
        index, arrays = pictured
        title = plain(path.name) + (f", slice {label(index)}" if index else "")
        fourier = job.arrays(job.image(index, Frame()))["magnitude"]
        plots.images(
            plot, title, fourier, arrays["magnitude"], arrays["edges"], scan.view, scan._layout.upwards
        )
    return code
