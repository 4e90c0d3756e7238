"""What the caller knows of an image's edges, checked: a guide, or curves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._base.arrays import Numbers, as_array, first_entry
from .._base.errors import InputError
from .._base.tracing import concrete
from .arguments import Gathered
from .grid import Basis, Grid
from .method import ImageMethod
from .outlines.given import GivenEdges, Outlines, as_curves, check_curves

_LEAST_PIXELS = 4  # of a guide, along each axis
MOST_CYCLES = 64  # per field of view, for outlines
_MOST_ROWS = 1 << 15  # their samples; times the channels, if those have maps


class TooLargeError(InputError):
    """There are more samples than outlines are meant for."""


class Known(NamedTuple):
    """A batch of images shares it."""

    guide: Float[ArrayLike, "*own_size"] | None
    edges: GivenEdges | None


NOTHING = Known(None, None)


def as_guide(guide: Numbers | None, gathered: Gathered, method: ImageMethod) -> Any:
    """Real, and in the precision of the work."""
    if guide is None:
        return None
    pixels, dimensions = as_array("guide", guide, complex_ok=True), len(gathered.grid.shape)
    if not method.follows_guide:
        raise InputError(f"`guide` has no effect on {type(method).__name__}: use Auto() or EdgeAdaptive().")
    if pixels.ndim != dimensions or min(pixels.shape) < _LEAST_PIXELS:
        raise InputError(
            f"`guide` has shape {pixels.shape}: give one image with {dimensions} axes, "
            f"and at least {_LEAST_PIXELS} pixels along each."
        )
    if (known := concrete(pixels)) is not None and not np.isfinite(known).all():
        raise InputError(
            f"{first_entry('guide', known, ~np.isfinite(known))}`guide` must be finite: fill it."
        )
    return (abs(pixels) if pixels.dtype.kind == "c" else pixels).astype(
        jnp.result_type(gathered.arguments.fov)
    )


def as_edges(edges: Any, gathered: Gathered) -> GivenEdges | None:
    """None if there are no curves."""
    fov: Any = gathered.arguments.fov
    if edges is None or not (points := as_curves("edges", edges, fov[:2])):
        return None
    check_scan("`edges`", gathered)
    check_curves("edges", points)
    return GivenEdges.of(points, isinstance(edges, Outlines), gathered.grid)


def check_scan(what: str, gathered: Gathered) -> None:
    """Refuse samples that outlines are not meant for. The work grows as their number times the cells."""
    arguments: Any = gathered.arguments
    count, dimensions = arguments.frequencies.shape
    if dimensions != 2:
        raise InputError(f"{what} is for two dimensions, but `frequencies` has three: give a slice.")
    rows = count * (1 if arguments.sensitivities is None else len(arguments.sensitivities))
    largest = Grid.of(None, np.full(2, 2.0 * MOST_CYCLES), _MOST_ROWS, Basis.SEEN)
    reach = gathered.grid.cells.max() / 2
    if rows > _MOST_ROWS or reach > largest.cells.max() / 2:
        raise TooLargeError(
            f"{what} is meant for about 64² samples, and takes at most {_MOST_ROWS:,}, out to {MOST_CYCLES} "
            f"cycles per field of view. These are {rows:,}, out to about {reach:.0f}: "
            "give the centre of the spectrum alone, which places a sharp outline far within a pixel."
        )
