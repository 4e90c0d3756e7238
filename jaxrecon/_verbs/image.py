"""`reconstruct_image`: from samples to an image in one call."""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._base.arrays import Numbers
from .._base.batching import each
from .._base.compiling import quick_jit
from .._base.cores import can_share
from .._base.method import Method
from .._base.numerics import power, safe_divide, safe_sqrt
from .._base.settings import with_traced_counts
from .._base.status import Status, flag, report
from .._base.tracing import pinned
from .._image.arguments import ImageArguments, gather_image, image_culprits
from .._image.artefacts import artefacts
from .._image.border import fitted_to_object
from .._image.diagnosis import MESSAGES, edge_map, misfit_doubts, pattern_doubts
from .._image.grid import Grid
from .._image.means import undimmed_means
from .._image.method import ImageMethod, image_method
from .._image.pattern import Pattern
from .._image.scan import Scan
from .._image.scanner import Scanner
from .._methods.auto import Auto

_WORKING_IMAGES = 64  # about how many the solver holds at once, in real numbers
_INTERPRETED = 1 << 18  # pixels in all channels, beyond which NumPy takes longer than compiling does
_OFF_LATTICE = 2  # the cost of a pixel there


class Image(eqx.Module):
    """What `reconstruct_image` returns.

    Attributes:
        values: the mean of the image over each pixel. NaN where `status` holds an error.
        magnitude: the root of the sum of squares over the channels. A phase that winds does not dim it.
        x: the centres of the pixels, along each axis.
        edges: from 0 where the image is smooth to 1 on an edge.
        method: the one given or, for `Auto`, the `EdgeAdaptive` that it chose, with the batch's shape in
            front of each setting.
        noise: the rms noise of a sample of weight 1 that `Auto` worked with; else None.
        residual: the misfit to the samples, relative to their norm.
        status: `Status` bits; 0 if all is well.
    """

    values: Inexact[Array, "..."]
    magnitude: Float[Array, "..."]
    x: tuple[Float[Array, " _"], ...]
    edges: Float[Array, "..."]
    method: Method
    noise: Float[Array, "*batch"] | None
    residual: Float[Array, "*batch"]
    status: Int[Array, "*batch"]


def reconstruct_image(
    frequencies: Numbers,
    samples: Numbers,
    shape: int | Sequence[int] | None = None,
    *,
    fov: Numbers = 1.0,
    method: Method | None = None,
    real: bool = False,
    weights: Numbers | None = None,
    sensitivities: Numbers | None = None,
    band: Numbers | None = None,
    throw: bool = True,
) -> Image:
    """Recover an image or a volume f from samples[..., j] = ∫ f(x) exp(-2πi frequencies[j]·x) dx.

    It works in the highest precision of frequencies and samples that JAX allows.

    Args:
        frequencies: shape (N, 2) or (N, 3), in cycles per unit of x, in any order and pattern. Column i
            belongs to axis i of the image.
        samples: shape (N,), or (..., channels, N). Channels, such as coils, share their edges.
        shape: of the image. Pixel p of n is centred at (p - n // 2)·fov/n. By default twice the band.
        fov: the sides of the box around 0 on which f lives: one number, or one for each axis.
        method: `Auto()`, the default, which keeps the samples and supplies only what was not measured;
            `Auto(denoise=1)`; `EdgeAdaptive(...)`; or `Frame()`, plain least squares.
        real: f is real. The values then are too, and half of the spectrum is enough.
        weights: inverse variances, of shape (N,) or that of `samples`. 0 drops a sample. The density of the
            pattern is made up for in any case.
        sensitivities: shape (channels, *size), on any grid over the same box. The channels then give one
            image.
        band: the largest |frequency|: one number, or one for each axis. Give it if `frequencies` are an
            argument of `jit` or `vmap`, which hides them. Otherwise the working grid is then a guess, and
            `status` has `BEYOND_GRID` if they call for another.
        throw: raise on an error in `status`, and warn on its other bits, unless under `jit` or `vmap`.

    >>> from jaxrecon import examples, sampling
    >>> k = sampling.cartesian(16)
    >>> reconstruct_image(k, examples.ellipses.samples(k), real=True).values.shape
    (64, 64)
    """
    method = image_method(Auto() if method is None else method)
    arguments, grid, on_lattice, channel_axis = gather_image(
        frequencies, samples, shape, fov, weights, sensitivities, band
    )
    dtype = jnp.result_type(arguments.fov)
    cast = jax.tree.map(lambda leaf: leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf, method)
    call = arguments, with_traced_counts(cast), grid, on_lattice, channel_axis, bool(real)
    alone = can_share(call)
    image = (_run.soonest(_share(arguments, grid, on_lattice), *call) if alone else _run)(*call)
    if throw:
        culprits = image_culprits(arguments, image.status, np.ndim(samples), grid)
        report(image.status, culprits, MESSAGES, "images")
    return image if image.noise is not None else dataclasses.replace(image, method=method)


def _share(arguments: ImageArguments, grid: Grid, on_lattice: bool) -> float:
    """See `QuickJit.soonest`. Only the first call of a shape is interpreted, and only if it is small."""
    pixels = math.prod(np.shape(arguments.samples)[:-1]) * math.prod(grid.size)
    return 1.0 if pixels * (1 if on_lattice else _OFF_LATTICE) <= _INTERPRETED else math.inf


@quick_jit("on_lattice", "channel_axis", "real", hasty=False)  # haste saves nothing here, and runs slower
@pinned
def _run(
    arguments: ImageArguments,
    method: ImageMethod,
    grid: Grid,
    on_lattice: bool,
    channel_axis: bool,
    real: bool,
) -> Image:
    frequencies, fov, weights, samples, sensitivities, shift = jax.tree.map(jnp.asarray, arguments)

    def set_up(weights: Float[Array, "#channels n"]) -> tuple[Scanner, Int[Array, ""]]:
        scanner = Scanner(Pattern(frequencies, weights, fov, grid), on_lattice, shift, sensitivities, real)
        return scanner, pattern_doubts(scanner, samples.shape[-2])

    shared = set_up(weights) if weights.ndim == 2 else None

    def one(item: tuple[Array, Array]) -> Image:
        scanner, doubts = shared or set_up(item[1])
        return _image(Scan(fitted_to_object(scanner, item[0]), item[0]), method, doubts, channel_axis)

    width = _WORKING_IMAGES * samples.shape[-2] * math.prod(grid.size)
    image = each(one, (samples, None if shared else weights), arguments.batch, width)
    return dataclasses.replace(image, x=grid.axes(fov))


def _image(scan: Scan, method: ImageMethod, doubts: Int[Array, ""], channel_axis: bool) -> Image:
    """As yet without its axes, which a batch shares."""
    images, undimmed, chosen, noise, own_status = method.picture(scan)
    pattern, misfit, real = scan.pattern, scan.misfit(images), scan.scanner.real
    linear = pattern.grid.blocks(images).mean(axis=-1)
    pixels = linear.real if real else undimmed_means(images, pattern)
    values = scan.unit * scan.scanner.phase * (pixels if undimmed or real else linear)
    status = scan.status | method.validity() | own_status | doubts
    status |= misfit_doubts(scan, misfit) | artefacts(scan, images)
    failed = status & Status.ERROR.value != 0
    status |= flag(Status.DIVERGED, ~failed & ~jnp.isfinite(values).all())
    spoiled = jnp.where(failed, jnp.nan, 1).astype(scan.size.dtype)
    return Image(
        spoiled * (values if channel_axis else values[0]),
        spoiled * scan.unit * safe_sqrt(power(pixels).sum(axis=0)),
        (),  # pyright: ignore[reportArgumentType]
        spoiled * pattern.grid.blocks(edge_map(images, pattern.pixel)).max(axis=-1),
        chosen,  # pyright: ignore[reportArgumentType]
        noise,
        safe_sqrt(safe_divide(scan.energy(misfit), scan.energy(scan.samples))),
        status,
    )
