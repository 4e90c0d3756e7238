"""Outlines on disk: as named arrays, like any result, or as a table of their points."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._image.outlines.given import POINTS, Outlines
from ._disk import replacing
from ._results import writing


def write_outlines(path: Path, found: Mapping[int, Outlines], settings: Mapping[str, Any]) -> None:
    """`found` has the `Outlines` of each image, by its number in the flattened batch."""
    rows = [(image, number) for image, own in found.items() for number in range(len(own.curves))]
    points = np.array([curve for own in found.values() for curve in own.curves] or np.zeros((0, POINTS, 2)))
    labels = np.array(rows, int).reshape(-1, 2)
    if path.suffix.lower() in (".csv", ".tsv"):
        table, delimiter = (
            np.hstack([labels.repeat(points.shape[1], 0), points.reshape(-1, 2)]),
            "," if path.suffix.lower() == ".csv" else "\t",
        )
        with replacing(path) as temporary:
            np.savetxt(
                temporary,
                table,
                "%.17g",
                delimiter,
                header=delimiter.join(["image", "outline", "x0", "x1"]),
                comments="",
            )
        return
    with writing(path, points.shape, points.dtype, settings) as output:
        output.values[...] = points
        output.arrays |= {
            name: np.concatenate([getattr(own, name) for own in found.values()])
            for name in ("areas", "centres")
        }
        output.arrays |= {"image": labels[:, 0], "status": np.array([own.status for own in found.values()])}
