"""Blocks of a large volume, as scans of their own. Trials on the whole would take longer than the work."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._base.axes import centred_lattice, flat_index
from .grid import Basis, Grid
from .operators.base import Images, Samples
from .pattern import Pattern
from .priors.differences import blurred, gradient
from .priors.tensor import structure
from .scan import Scan
from .scanner import Scanner
from .solving.plain import FEW_STEPS, least_squares

_CELLS = 24  # along each side. That makes as many samples as an image of 118² has
_WORTH_IT = 3  # times the block's pixels, from which a volume is cut
_DENSE = 0.4  # samples to each cell, below which a plain volume is too aliased to cut. A full ball has π/6


class Excerpts(NamedTuple):
    """The samples of two blocks, or twice those of the whole."""

    scanner: Scanner
    busy: Samples  # around the most change, to try priors on
    quiet: Samples  # around the least, to take the noise from
    noisier: float  # their noise over that of the whole's samples


def excerpts(scan: Scan) -> Excerpts:
    """Cut from the plain volume. An image, and a volume that is small or sparsely sampled, stay whole."""
    pattern, grid = scan.pattern, scan.pattern.grid
    shares = np.minimum(_CELLS / grid.cells, 1)
    sparse = len(pattern.frequencies) < _DENSE * grid.cells.prod()
    if len(grid.size) < 3 or _WORTH_IT * shares.prod() > 1 or sparse:
        return Excerpts(scan.scanner, scan.samples, scan.samples, 1.0)

    sides, reach = (np.ceil(shares * n).astype(int) for n in (grid.size, grid.cells / 2))
    whole = centred_lattice((2 * reach + 1).tolist())  # a block's own frequencies
    plain, axes = least_squares(scan.system, steps=FEW_STEPS), range(1, 1 + len(sides))

    def samples_around(centre: Int[Array, ""]) -> Samples:
        block = jnp.fft.ifftshift(_block(plain, centre, sides), axes)
        spectra = jnp.fft.fftn(block, axes=axes, norm="forward").reshape(len(plain), -1)
        damping = grid.damping(jnp.asarray(whole / sides, pattern.fov.dtype))
        return spectra[:, flat_index(whole, sides.tolist())] / damping[None]

    change = jnp.sqrt(structure(gradient(plain, pattern.pixel)).trace)
    if (blind := scan.scanner.blind) is not None:  # what no channel sees is neither busy nor quiet
        change += blind * jnp.average(change, weights=1 - blind)
    change = blurred(change, _CELLS / 4, pattern.pixel)
    return Excerpts(
        _scanner_of_block(scan.scanner, whole, sides, shares * grid.cells),
        samples_around(change.argmax()),
        samples_around(change.argmin()),
        math.sqrt(math.prod(grid.size) / sides.prod()),  # a mean over fewer pixels has more noise
    )


def _block(images: Images, centre: Int[Array, ""], sides: Int[np.ndarray, " d"]) -> Images:
    """Around the pixel with this flat index."""
    for axis, middle in enumerate(jnp.unravel_index(centre, images.shape[1:])):
        steps = jnp.arange(sides[axis]) - sides[axis] // 2
        images = jnp.take(images, (middle + steps) % images.shape[axis + 1], axis + 1)
    return images


def _scanner_of_block(
    scanner: Scanner, whole: Int[np.ndarray, "n d"], sides: Int[np.ndarray, " d"], cells: np.ndarray
) -> Scanner:
    """Each of the block's frequencies is trusted as much as the samples that lie nearest to it."""
    pattern, size = scanner.pattern, scanner.pattern.grid.size
    trust = pattern.trust.mean(axis=0, keepdims=True) if scanner.combines else pattern.trust
    table = jnp.zeros((len(trust), math.prod(size)), trust.dtype).at[:, pattern.nearest].add(trust)
    weights = pattern.unit_weight * table[:, flat_index(np.round(whole * size / sides).astype(int), size)]
    fov = pattern.fov * (sides / size).astype(trust.dtype)
    grid = Grid.of(None, cells, len(whole), Basis.SEEN)
    return Scanner(
        Pattern(jnp.asarray(whole, fov.dtype) / fov[None], weights, fov, grid), True, None, None, scanner.real
    )
