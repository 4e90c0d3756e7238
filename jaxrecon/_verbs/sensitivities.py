"""`find_sensitivities`: the coils' maps from the scan itself."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._base.arrays import Numbers
from .._base.batching import each
from .._base.compiling import quick_jit
from .._base.errors import InputError
from .._base.status import Status, report
from .._base.tracing import concrete, pinned
from .._image.arguments import BATCH_AXES, ImageArguments, as_points, as_shape, gather_image, image_culprits
from .._image.compression import strongest_mixes
from .._image.diagnosis import MESSAGES
from .._image.espirit import PATCH, espirit, whole_patches
from .._image.grid import Grid, Sizes
from .._image.maps import Maps
from .._image.pattern import Pattern
from .._image.scan import Scan
from .._image.scanner import Scanner
from .._image.solving.plain import least_squares

_CENTRE = 24  # frequencies along each side to calibrate on, as is usual
_MARGIN = 3  # cycles around them, whose samples help to put those of spokes and spirals on the lattice
_FITTED = 36  # pixels along each side of that fit, which hold the centre and its margin
_COVERED = 0.7  # of a full lattice's coverage, from which a frequency counts as known
_LEAST_LINES = PATCH + 3  # along each axis, which leaves a patch four places to be seen in
_LEAST_PATCHES = 7  # to the power of the dimensions: the patches' span has about so many directions


def find_sensitivities(
    frequencies: Numbers,
    samples: Numbers,
    shape: int | Sequence[int],
    *,
    fov: Numbers = 1.0,
    weights: Numbers | None = None,
    throw: bool = True,
) -> Complex[Array, "..."]:
    """Estimate the coils' sensitivities from the centre of the spectrum, by ESPIRiT.

    The centre must be fully sampled: at least 8 whole lines, or the dense middle of spokes or a spiral. Up to
    24 are used. The maps have a smooth phase, and their squares add up to 1, so the image that
    `reconstruct_image` makes with them has the brightness of the root sum of squares. Outside the object
    they mean nothing. One set of maps cannot describe an object that wraps around `fov`.

    Args:
        frequencies: shape (N, 2) or (N, 3), in cycles per unit of x.
        samples: shape (..., channels, N). More than 12 channels are compressed for the work.
        shape: of each map. Maps are smooth, so it need not be the image's.
        fov: as for `reconstruct_image`.
        weights: likewise. A frequency is left out if any channel's weight is 0.
        throw: raise on bad values, or if the centre is too small. If not, and under `jit` or `vmap`, the maps
            are then NaN.

    >>> from jaxrecon import examples, sampling
    >>> k = sampling.cartesian(8)
    >>> maps = find_sensitivities(k, np.outer([3, 4j], examples.ellipses.samples(k)), 16)
    >>> [round(float(abs(value)), 3) for value in maps[:, 8, 8]]
    [0.6, 0.8]
    """
    dimensions = as_points(frequencies).shape[1]
    if np.ndim(samples) < 2 or np.shape(samples)[-2] < 2:
        raise InputError(
            f"`samples` has shape {np.shape(samples)}: give (channels, N), with two or more coils."
        )
    size, fitted = as_shape(shape, dimensions), Grid.plain((_FITTED,) * dimensions)
    arguments, _, on_lattice, _ = gather_image(frequencies, samples, fitted.shape, fov, weights, None, None)
    maps, status, lines, enough = _run(arguments, fitted, size, on_lattice)
    if throw:
        report(status, image_culprits(arguments, status, np.ndim(samples), fitted), MESSAGES, "images")
        if (known := concrete(enough)) is not None and not known.all():
            found = " by ".join(map(str, np.asarray(lines)[~known][0]))
            raise InputError(
                f"There is too little to calibrate the coils on: the centre of the spectrum is fully sampled "
                f"over {found} frequencies, and needs {_LEAST_LINES} along every axis and about "
                f"{_LEAST_PATCHES + PATCH - 1} on average, with signal in them. Sample it more densely, or "
                "give `sensitivities` from another scan."
            )
    return maps


@quick_jit("shape", "on_lattice", hasty=False, batch_axes=lambda *_: (BATCH_AXES,))
@pinned
def _run(
    arguments: ImageArguments, fitted: Grid, shape: Sizes, on_lattice: bool
) -> tuple[Maps, Int[Array, "*batch"], Int[Array, "*batch d"], Bool[Array, "*batch"]]:
    """The maps; errors; how many frequencies are known along each axis; and whether those are enough."""
    frequencies, fov, weights, samples, _, shift = jax.tree.map(jnp.asarray, arguments)
    # A shifted lattice is a whole one for the object times a wave, which has the same maps.
    frequencies = frequencies if shift is None else frequencies - (shift / fov)[None]

    def one(item: tuple[Array, Array]) -> tuple[Maps, Array, Array, Array]:
        scan, status = _central_scan(frequencies, fov, *item, fitted, on_lattice)
        mixes, axes = strongest_mixes(scan.samples), range(1, 1 + len(shape))
        images = least_squares(Scan(scan.scanner, mixes.conj().T @ scan.samples).system)
        spectra = _centre(jnp.fft.fftn(jnp.fft.ifftshift(images, axes), axes=axes))
        known = _centre(scan.scanner.diagonal)[0] > _COVERED
        maps = jnp.tensordot(mixes, espirit(spectra, known, shape), 1)
        # A spoke along an axis is known far beyond the part that is filled.
        patches = whole_patches(known).reshape([_CENTRE - PATCH + 1] * len(shape))
        lines = jnp.where(patches.any(), _lines(patches) + PATCH - 1, _lines(known))
        enough = (lines >= _LEAST_LINES).all() & (scan.size > 0)
        enough &= patches.sum() >= _LEAST_PATCHES ** len(shape)
        return jnp.where(enough & (status == 0), maps, jnp.nan), status, lines, enough

    return each(one, (samples, jnp.broadcast_to(weights, samples.shape)), arguments.batch)


def _central_scan(
    frequencies: Float[Array, "n d"],
    fov: Float[Array, " d"],
    samples: Complex[Array, "channels n"],
    weights: Float[Array, "channels n"],
    grid: Grid,
    on_lattice: bool,
) -> tuple[Scan, Int[Array, ""]]:
    """The samples near 0, all with one weight, and the errors in what was given."""
    given = Pattern(frequencies, weights, fov, grid)
    central = (weights > 0).all(axis=0) & (abs(frequencies * given.fov[None]) <= _CENTRE / 2 + _MARGIN).all(
        axis=1
    )
    pattern = Pattern(frequencies, central.astype(fov.dtype)[None], fov, grid)
    scan = Scan(Scanner(pattern, on_lattice, None, None, False), samples)
    return scan, given.status & Status.ERROR.value | scan.status & Status.BAD_SAMPLES.value


def _centre(spectra: Array) -> Array:
    """From the FFT's order, with frequency 0 in the middle."""
    middle = slice(_FITTED // 2 - _CENTRE // 2, _FITTED // 2 + _CENTRE // 2)
    return jnp.fft.fftshift(spectra, range(1, spectra.ndim))[:, *[middle] * (spectra.ndim - 1)]


def _lines(known: Bool[Array, "*centre"]) -> Int[Array, " d"]:
    """Along each axis through the middle, how many are known on end around it."""
    counts, middle = [], len(known) // 2
    for axis in range(known.ndim):
        line = jnp.moveaxis(known, axis, -1)[(middle,) * (known.ndim - 1)].astype(jnp.int32)
        counts.append(jnp.cumprod(line[middle:]).sum() + jnp.cumprod(line[middle - 1 :: -1]).sum())
    return jnp.stack(counts)
