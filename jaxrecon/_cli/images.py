"""`jaxrecon image`: a scan goes through the library, slice by slice, and into a file."""

import contextlib
import math
from pathlib import Path

import numpy as np

from .. import files
from .._base.errors import InputError
from .._base.method import Method
from .._base.progress import track
from .._base.status import Status
from .._image.method import image_method
from .._methods.frame import Frame
from ..files._disk import check_size
from ..files._guide import GuideFile
from ..files._images import holds_edges, writing_images
from ..files._method import describe
from ..files._scan import Index
from . import plots
from .from_pixels import FromPixels
from .from_samples import FromSamples
from .job import Job, over_encoded_space
from .outcome import announce, label
from .terminal import plain, say

_MOST_ENTRIES = 1 << 26  # pixels times channels. Each takes about 200 bytes, unless it goes in blocks
_HALVED = "At twice its matrix the volume would be too large, so it has that matrix. --size sets another."


def run(
    scan: files.Scan,
    path: Path,
    output: Path,
    maps: np.ndarray | None,
    guide: GuideFile | None,
    size: tuple[int, ...] | None,
    method: Method,
    real: bool,
    plot: Path | None,
) -> int:
    """Write the images of the scan in `path`, and return the exit code."""
    method, job = image_method(method), _job(scan, maps, guide, size, real)
    if guide is not None and not method.follows_guide:
        raise InputError(f"--guide has no effect on {type(method).__name__}: leave it out.")
    notes, warnings = [*scan.notes, *job.notes], [*scan.warnings, *job.warnings]
    settings = {
        "method": describe(method),
        "fov": scan.fov,
        "real": job.real,
        "batch_axes": scan._layout.axes,
        "notes": warnings + notes,
    }
    status, pictured = np.zeros(scan.batch, np.int32), None
    middle = tuple(count // 2 * (axis == 0) for axis, count in enumerate(scan.batch))
    item, kind = ("slice", "image") if len(job.size) == 2 else ("volume", "volume")
    with (
        writing_images(output, job.extent, settings) as put,
        contextlib.closing(job.images(method, job.order, plot is not None or holds_edges(output))) as images,
    ):
        for index, image in zip(track(job.order, "Reconstructing", None), images, strict=True):
            arrays = job.arrays(image)
            put(index, arrays)
            status[index] = arrays["status"]
            if not arrays["status"] & Status.ERROR and (pictured is None or index == middle):
                pictured = index, arrays
        code = announce(status, messages=job.messages, item=item)
    for warning in warnings:
        say(f"warning: {warning}")
    if scan._layout.stacks is not None:
        say(f"note: {scan._layout.stacks}. They are in one array, in the order of their counters.")
    for note in notes:
        say(f"note: {note}")
    count = math.prod(scan.batch)
    print(
        plain(
            f"Wrote {output}: {count} {kind}{'s' * (count > 1)} of {' by '.join(map(str, job.size))} pixels."
        )
    )
    if plot is not None and pictured is not None:
        index, arrays = pictured
        _draw(plot, plain(path.name) + (f", {item} {label(index)}" if index else ""), job, index, arrays)
    return code


def _job(
    scan: files.Scan,
    maps: np.ndarray | None,
    guide: GuideFile | None,
    given: tuple[int, ...] | None,
    real: bool,
) -> Job:
    dimensions, size, notes = len(scan.fov), scan.size, []
    if given is not None:
        if len(given) not in (1, dimensions):
            raise InputError(f"--size has {len(given)} numbers: give one, or {dimensions} for this scan.")
        size = given * (dimensions // len(given))
    elif dimensions == 3 and scan._pixels is None and _entries(scan, size) > _MOST_ENTRIES:
        size, notes = tuple(pixels // 2 for pixels in size), [_HALVED]
    whole = (scan.channels, *over_encoded_space(size, scan))
    check_size("The image of all channels", whole, "give a smaller --size", _MOST_ENTRIES)
    shared = scan, size, real or scan.real, maps is not None
    if scan._pixels is not None and maps is None and guide is None:
        return FromPixels(*shared).inspected()
    if guide is not None:
        notes += guide.notes
        if given is None and (np.array(guide.size) > size).all():
            notes.append(f"--size {','.join(map(str, guide.size))} gives pixels as fine as the guide's.")
    return FromSamples(*shared, maps, guide, notes=notes).inspected()


def _entries(scan: files.Scan, size: tuple[int, ...]) -> int:
    return scan.channels * math.prod(over_encoded_space(size, scan))


def _draw(plot: Path, title: str, job: Job, index: Index, arrays: dict[str, np.ndarray]) -> None:
    fourier = job.arrays(*job.images(Frame(), [index], False))["magnitude"]
    upwards = job.scan._layout.upwards
    plots.images(plot, title, fourier, arrays["magnitude"], arrays["edges"], job.scan.view, upwards)
