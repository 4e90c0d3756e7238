"""The first curves: round the basins of a soft image's gradient, by a watershed."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base.numerics import phase_of
from ..operators.base import Images
from ..priors.differences import Pixel, blurred
from ..priors.edges import local_slope
from ..priors.tensor import structure
from .curves import Curve, Either, area, evened, harmonics_of, is_outside, trace, velocity

Picture = Float[Either, "n0 n1"]
"""At the centres of pixels that fill the unit square."""

_SHADING = 0.2  # the change per cell, over the rms, that is no edge
_REACH = 1.0  # cells: the σ of the means that give shading and winding
_DEPTH = 0.04  # of the steepest slope, by which a basin must lie below its rim
_ABOVE_USUAL = 2.0  # the same over the median slope, which is that of noise and shading
_MOSTLY = 0.25  # the share of a curve along which its edge may be fainter than that
_BESIDE, _SHARED = 0.5, 0.6  # cells from other curves, over this share of its length, which make one needless
_MOST = 40  # to compare with one another. Texture has hundreds
_LEAST_AREA = 3.0  # cells. A smaller region has an area, but no shape that the samples show
_HARMONICS = 16, 32  # the least and the most of a curve. Between those, one to every two cells of its length
_ROUGH = 1.5  # cells: the shortest wave along a first curve. Those of the watershed follow its pixels


def slopes_of(images: Images, pixel: Pixel) -> Float[Array, "n0 n1"]:
    """The size of the gradient, less the shading's and that of a phase which winds. In JAX."""
    steps = []
    for axis in range(2):
        beside = jnp.roll(images, -1, axis + 1)
        if jnp.iscomplexobj(images):
            beside *= phase_of(blurred(images * beside.conj(), _REACH, pixel))
        steps.append((beside - images) / pixel[axis])
    field = jnp.stack(steps)
    return jnp.sqrt(structure(field - local_slope(field, 0.0, _SHADING, _REACH, pixel)).trace[0])


def first_curves(slopes: Picture, x: list[Float[np.ndarray, " _"]], cell: float, least: float) -> list[Curve]:
    """The clearest first. `slopes` are the gradient's sizes, at the places `x` along each axis."""
    from scipy import ndimage
    from skimage import measure, morphology, segmentation

    depth = max(_DEPTH * slopes.max(), _ABOVE_USUAL * np.median(slopes), least)
    if not 0 < depth < np.ptp(slopes):
        return []
    flooded = morphology.reconstruction(slopes + depth, slopes, "erosion")
    basins = segmentation.watershed(slopes, measure.label(morphology.local_minima(flooded)))
    basins = np.pad(basins[1:-1, 1:-1], 1)  # a curve that runs along the border stays within it
    shapes: dict[bytes, Bool[np.ndarray, "n0 n1"]] = {}
    for number in range(1, basins.max() + 1):
        filled = ndimage.binary_fill_holes(basins == number)
        holes = np.asarray(measure.label(filled & (basins != number)))
        for shape in [filled, *(holes == hole for hole in range(1, holes.max() + 1))]:
            if shape.mean() > _LEAST_AREA * cell**2:
                shapes[np.packbits(shape).tobytes()] = shape

    scored = []
    for shape in shapes.values():
        outline = max(measure.find_contours(shape, 0.5), key=len)[:-1].T
        down, across = (np.interp(i, np.arange(len(at)), at) for i, at in zip(outline, x, strict=True))
        curve = smoothed(down + 1j * across, cell)
        clarity = np.quantile(ndimage.map_coordinates(slopes, outline, order=1), _MOSTLY)
        if clarity > depth and not (is_outside(curve) or is_tiny(curve, cell)):
            scored.append((clarity, curve))
    return _without_seams([curve for _, curve in sorted(scored, key=lambda entry: -entry[0])][:_MOST], cell)


def _without_seams(curves: list[Curve], cell: float) -> list[Curve]:
    """A gap between regions is a basin too. Of curves that mostly run along others, the least round goes."""
    from scipy.spatial import KDTree

    points = [np.column_stack([z.real, z.imag]) for z in map(trace, curves)]
    beside = np.array([[KDTree(other).query(own)[0] < _BESIDE * cell for other in points] for own in points])
    kept = list(range(len(curves)))
    while seams := [i for i in kept if beside[i, [j for j in kept if j != i]].any(axis=0).mean() > _SHARED]:
        kept.remove(min(seams, key=lambda i: area(curves[i]) / abs(trace(velocity(curves[i]))).mean() ** 2))
    return [curves[i] for i in kept]


def smoothed(points: np.ndarray, cell: float) -> Curve:
    """Through rough points, with room for the harmonics that the samples may add. Its area is above 0."""
    cells = abs(np.roll(points, -1) - points).sum() / cell
    highest = int(np.clip(cells / 2, *_HARMONICS))
    shown = int(np.clip(cells / _ROUGH / 2, 2, highest))
    curve = np.pad(harmonics_of(evened(points, 1024, taps=2), shown), highest - shown)
    return curve if area(curve) > 0 else curve[::-1]


def is_tiny(curve: Curve, cell: float) -> bool:
    """Or turned inside out."""
    return bool(area(curve) < _LEAST_AREA * cell**2)


def inside(curve: Curve, x: list[Float[np.ndarray, " _"]]) -> Bool[np.ndarray, "n0 n1"]:
    """Which of those places lie within a curve."""
    from skimage import draw

    z = trace(curve)
    corners = [np.interp(part, at, np.arange(len(at))) for part, at in zip((z.real, z.imag), x, strict=True)]
    return draw.polygon2mask([len(at) for at in x], np.transpose(corners))
