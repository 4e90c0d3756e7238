"""`jaxrecon edges` on a scan: the outlines of each image."""

import math
from pathlib import Path

import numpy as np

from .. import files
from .._base.errors import InputError
from .._base.progress import track
from .._base.status import Status
from .._image.diagnosis import MESSAGES
from .._image.known import MOST_CYCLES, TooLargeError
from .._image.outlines.given import Outlines
from .._verbs.image import reconstruct_image
from .._verbs.outlines import find_outlines
from ..files._outlines import write_outlines
from . import plots
from .outcome import announce
from .terminal import plain, say


def run(
    scan: files.Scan,
    path: Path,
    output: Path | None,
    number: int | None,
    band: float | None,
    real: bool,
    plot: Path | None,
) -> int:
    """Print the areas and the centres as a table, and return the exit code."""
    count, real = math.prod(scan.batch), real or scan.real
    if len(scan.fov) != 2:
        raise InputError(f"{path} holds a volume, and outlines are found in two dimensions only.")
    if number is not None and not 0 <= number < count:
        raise InputError(f"--image is {number}, but {path} holds {count}: count them from 0.")
    if band is not None and not band > 1:
        raise InputError(f"--band is {band}: give the cycles per field of view to keep, such as 32.")
    found, status = {}, np.zeros(count, np.int32)
    for image in track(range(count) if number is None else [number], "Finding outlines", None):
        try:
            found[image] = _outlines(scan, _slice(scan, image, band), real)
        except TooLargeError as error:
            raise InputError(f"{error} Here that is --band {MOST_CYCLES // 2}.") from None
        except InputError as error:
            if count == 1 or number is not None:
                raise
            say(f"error: image {image}: {error}")
            found[image] = Outlines([], np.zeros(0), np.zeros((0, 2)), np.array(Status.BAD_SAMPLES, np.int32))
        status[image] = found[image].status
    code = announce(status if number is None else status[number], messages=MESSAGES, item="image")
    for kind, lines in {"warning": scan.warnings, "note": scan.notes}.items():
        for line in lines:
            say(f"{kind}: {line}")
    _print(found, count > 1)
    if output is not None:
        write_outlines(
            output,
            found,
            {"fov": scan.fov, "real": real, "band": band, "notes": [*scan.warnings, *scan.notes]},
        )
        print(plain(f"Wrote {output}."))
    if plot is not None:
        image = max(found, key=lambda image: (len(found[image].curves), not status[image] & Status.ERROR))
        frequencies, samples, weights = _slice(scan, image, band)
        soft = reconstruct_image(frequencies, samples, fov=scan.fov, real=real, weights=weights, throw=False)
        title = plain(path.name) + (f", image {image}" if count > 1 else "")
        plots.outlines(plot, title, soft, found[image], scan.view, scan._layout.upwards)
    return code


def _slice(scan: files.Scan, number: int, band: float | None) -> files.Slice:
    """Within the band. A frequency that is not finite stays, to be reported."""
    frequencies, samples, weights = scan[tuple(map(int, np.unravel_index(number, scan.batch)))]
    kept = ~(abs(frequencies * scan.fov).round(4) >= (band or np.inf)).any(axis=1)
    if not kept.any():
        raise InputError(f"No frequency lies within --band {band}: widen it.")
    return files.Slice(frequencies[kept], samples[:, kept], None if weights is None else weights[..., kept])


def _outlines(scan: files.Scan, piece: files.Slice, real: bool) -> Outlines:
    frequencies, samples, weights = piece
    frequencies = frequencies.astype(np.real(samples).dtype)
    return find_outlines(frequencies, samples, fov=scan.fov, real=real, weights=weights, throw=False)


def _print(found: dict[int, Outlines], several: bool) -> None:
    print(f"{'image':<7}" * several + f"{'outline':<9}{'area':<16}{'centre x0':<16}centre x1")
    for image, own in found.items():
        rows = [
            f"{number:<9}{area:<16.8g}{down:<16.8g}{across:.8g}"
            for number, (area, (down, across)) in enumerate(zip(own.areas, own.centres, strict=True))
        ]
        for row in ["failed"] if own.status & Status.ERROR else rows or ["none"]:
            print(f"{image:<7}" * several + row)
