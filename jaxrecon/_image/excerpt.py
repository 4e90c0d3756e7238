"""A block of a large volume, as a scan of its own. Trials on the whole would take longer than the work."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.axes import flat_index
from .grid import Basis, Grid
from .operators.base import Images
from .pattern import Pattern
from .priors.differences import blurred, gradient
from .priors.tensor import structure
from .scan import Scan
from .scanner import Scanner
from .solving.plain import least_squares

_CELLS = 24  # along each side. That makes as many samples as an image of 118² has
_WORTH_IT = 3  # times the block's pixels, from which a volume is cut
_DENSE = 0.4  # samples to each cell, below which a plain volume is too aliased to cut. A full ball has π/6
_STEPS = 6  # of least squares. One is exact on a lattice


def excerpt(scan: Scan) -> tuple[Scan, Float[Array, ""] | float]:
    """The scan to try priors on, and how many times the noise of `scan.samples` its samples have."""
    pattern, grid = scan.pattern, scan.pattern.grid
    shares = np.minimum(_CELLS / grid.cells, 1)
    sparse = len(pattern.frequencies) < _DENSE * grid.cells.prod()
    if len(grid.size) < 3 or _WORTH_IT * shares.prod() > 1 or sparse:
        return scan, 1.0
    sides = np.ceil(shares * grid.size).astype(int)
    block = _busiest(least_squares(scan.system, steps=_STEPS), sides.tolist(), pattern.pixel)

    # The block's own whole frequencies, each trusted as much as the samples that lie nearest to it.
    reach = np.ceil(shares * grid.cells / 2).astype(int)
    whole = np.indices(2 * reach + 1).reshape(len(reach), -1).T - reach
    trust = pattern.trust.mean(axis=0, keepdims=True) if scan.scanner.combines else pattern.trust
    counts = jnp.zeros((len(trust), math.prod(grid.size)), trust.dtype).at[:, pattern.nearest].add(trust)
    nearest = flat_index(np.round(whole * grid.size / sides).astype(int), grid.size)
    axes = range(1, block.ndim)
    spectra = jnp.fft.fftn(jnp.fft.ifftshift(block, axes), axes=axes, norm="forward").reshape(len(block), -1)
    samples = (
        spectra[:, flat_index(whole, sides)] / grid.damping(jnp.asarray(whole / sides, trust.dtype))[None]
    )

    fov = pattern.fov * (sides / grid.size).astype(trust.dtype)
    own_grid = Grid.of(None, shares * grid.cells, len(whole), Basis.SEEN)
    weights = pattern.unit_weight * counts[:, nearest]
    own = Pattern(whole.astype(fov.dtype) / fov[None], weights, fov, own_grid)
    cut = Scan(Scanner(own, True, None, None, scan.scanner.real), samples)
    # A mean over fewer pixels has more noise.
    return cut, math.sqrt(math.prod(grid.size) / sides.prod()) / jnp.where(cut.size > 0, cut.size, 1)


def _busiest(images: Images, sides: list[int], pixel: Float[Array, " d"]) -> Images:
    """The block around the place with the most change. It usually holds both edges and quiet parts."""
    change = blurred(structure(gradient(images, pixel)).trace ** 0.5 + 0j, _CELLS / 4, pixel).real
    centre = jnp.unravel_index(change.argmax(), change.shape[1:])
    for axis, (middle, side) in enumerate(zip(centre, sides, strict=True), 1):
        images = jnp.take(images, (middle - side // 2 + jnp.arange(side)) % images.shape[axis], axis)
    return images
