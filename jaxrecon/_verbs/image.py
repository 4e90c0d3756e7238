"""`reconstruct_image`: from samples to an image in one call."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import Numbers
from .._base.batching import each
from .._base.compiling import QuickJit, quick_jit
from .._base.cores import can_share
from .._base.method import Method
from .._base.settings import Packed, holds_network, with_traced_counts
from .._base.sharding import on_their_device
from .._base.status import report
from .._base.tracing import pinned
from .._image.arguments import BATCH_AXES, Gathered, ImageArguments, gather_image, image_culprits
from .._image.border import fitted_to_object
from .._image.diagnosis import MESSAGES, pattern_doubts
from .._image.grid import Grid
from .._image.known import NOTHING, Known, as_edges, as_guide
from .._image.matching import with_guide
from .._image.method import ImageMethod, image_method
from .._image.outlines.given import Outlines
from .._image.outlines.sharp import sharp_picture
from .._image.pattern import Pattern
from .._image.result import Image, finished
from .._image.scan import Scan
from .._image.scanner import Scanner
from .._methods.auto import Auto

_T = TypeVar("_T")
_INTERPRETED = 1 << 18  # pixels in all channels, beyond which NumPy takes longer than compiling does
_OFF_LATTICE = 2  # the cost of a pixel there


@on_their_device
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
    guide: Numbers | None = None,
    edges: Outlines | Sequence[Numbers] | None = None,
    throw: bool = True,
) -> Image:
    """Recover an image or a volume f from samples[..., j] = ∫ f(x) exp(-2πi frequencies[j]·x) dx.

    It works in the highest precision of frequencies and samples that JAX allows.

    Args:
        frequencies: shape (N, 2) or (N, 3), in cycles per unit of x, in any order and pattern. Column i
            belongs to axis i of the image.
        samples: shape (N,), or (..., channels, N). Channels, such as coils, share their edges. So a batch of
            single-coil images is (images, 1, N): as (images, N), they would be the channels of one.
        shape: of the image. Pixel p of n is centred at (p - n // 2)·fov/n. By default about twice
            the matrix of a Cartesian scan with these frequencies.
        fov: the sides of the box around 0 on which f lives: one number, or one for each axis.
        method: `Auto()`, the default, which keeps the samples and supplies only what was not measured;
            `Auto(denoise=1)`; `EdgeAdaptive(...)`; `Unrolled(network)`; or `Frame()`, plain least squares.
        real: f is real. The values then are too, and half of the spectrum is enough.
        weights: inverse variances, of shape (N,) or that of `samples`. 0 drops a sample. The density of the
            pattern is made up for in any case.
        sensitivities: shape (channels, *size), on any grid over the same box. The channels then give one
            image.
        band: the largest |frequency|: one number, or one for each axis. Give it if `frequencies` are an
            argument of `jit` or `vmap`, which hides them. Otherwise the working grid is then a guess, and
            `status` has `BEYOND_GRID` if they call for another.
        guide: a sharper image of the same object, in any contrast, or a map of labels; on any grid over the
            same box. Its edges are offered to the prior, beside the image's own. If it does not match the
            samples it is left out, and `status` has `POOR_FIT`.
        edges: in two dimensions, `Outlines`, or a list of (P, 2) points round smooth closed curves, which may
            be nested but must not cross. Each region is then a smooth function cut to its curve, and `method`
            gets only what those leave of the samples.
        throw: raise on an error in `status`, and warn on its other bits, unless under `jit` or `vmap`.

    >>> from jaxrecon import examples, sampling
    >>> k = sampling.cartesian(16)
    >>> reconstruct_image(k, examples.ellipses.samples(k), real=True).values.shape
    (64, 64)
    """
    method = image_method(Auto() if method is None else method)
    gathered = gather_image(frequencies, samples, shape, fov, weights, sensitivities, band)
    known = Known(as_guide(guide, gathered, method), as_edges(edges, gathered))
    image = image_of(gathered, method, bool(real), known)
    if throw:
        culprits = image_culprits(gathered.arguments, image.status, np.ndim(samples), gathered.grid)
        report(image.status, culprits, MESSAGES, "images")
    return image


def image_of(gathered: Gathered, method: ImageMethod, real: bool, known: Known = NOTHING) -> Image:
    """The same for checked arguments, with no report."""
    arguments, grid, on_lattice, channel_axis = gathered
    packed = Packed(for_tracing(method, jnp.result_type(arguments.fov)))
    call = arguments, packed, known, grid, on_lattice, channel_axis, real
    pixels = math.prod(np.shape(arguments.samples)[:-1]) * math.prod(grid.size)
    work = math.inf if holds_network(method) else pixels * (1 if on_lattice else _OFF_LATTICE)
    image = soonest(_run, work, *call)(*call)
    image = dataclasses.replace(image, x=jax.device_put(grid.axes(arguments.fov)))
    return image if image.noise is not None else dataclasses.replace(image, method=method)


def for_tracing(method: ImageMethod, dtype: Any) -> ImageMethod:
    """With settings in this precision, whose values cause no compilation. A network keeps its own types."""

    def cast(leaf: Any) -> Any:
        return leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf

    return with_traced_counts(jax.tree.map(cast, method, is_leaf=callable))


def soonest(program: QuickJit[_T], pixels: float, *like: Any) -> Callable[..., _T]:
    """The first work of a shape is interpreted, if it has few enough working pixels over all channels."""
    return program.soonest(1.0 if pixels <= _INTERPRETED else math.inf, *like) if can_share(like) else program


# Haste saves nothing here, and runs slower.
@quick_jit("on_lattice", "channel_axis", "real", hasty=False, batch_axes=lambda *_: (BATCH_AXES,))
@pinned
def _run(
    arguments: ImageArguments,
    packed: Packed,
    known: Known,
    grid: Grid,
    on_lattice: bool,
    channel_axis: bool,
    real: bool,
) -> Image:
    frequencies, fov, weights, samples, sensitivities, shift = jax.tree.map(jnp.asarray, arguments)
    method: ImageMethod = packed.unpacked()

    def set_up(weights: Float[Array, "#channels n"]) -> tuple[Scanner, Int[Array, ""]]:
        scanner = Scanner(Pattern(frequencies, weights, fov, grid), on_lattice, shift, sensitivities, real)
        return scanner, pattern_doubts(scanner, samples.shape[-2])

    shared = set_up(weights) if weights.ndim == 2 else None

    def one(item: tuple[Array, Array]) -> Image:
        scanner, doubts = shared or set_up(item[1])
        scan = Scan(fitted_to_object(scanner, item[0]), item[0])
        scan, mismatch = (scan, 0) if known.guide is None else with_guide(scan, jnp.asarray(known.guide))
        picture = method.picture(scan) if known.edges is None else sharp_picture(scan, method, known.edges)
        return finished(scan, picture, doubts | mismatch | method.validity(), channel_axis)

    # Inside a loop, XLA takes a CPU twelve times as long for a network's convolutions.
    return each(one, (samples, None if shared else weights), arguments.batch, holds_network(method))
