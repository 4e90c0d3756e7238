"""From what a method made of a scan, to what the caller gets."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._base.method import Method
from .._base.numerics import power, safe_divide, safe_sqrt
from .._base.status import Status, flag
from .artefacts import artefacts
from .diagnosis import edge_map, misfit_doubts
from .means import undimmed_means
from .method import Picture
from .scan import Scan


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


def pixels_of(
    scan: Scan, picture: Picture
) -> tuple[Inexact[Array, "channels *shape"], Float[Array, "*shape"]]:
    """The values and the magnitude, over the caller's pixels and in the caller's units."""
    linear = scan.pattern.grid.blocks(picture.images).mean(axis=-1)
    undimmed = linear if scan.scanner.real else undimmed_means(picture.images, scan.pattern)
    values = scan.unit * scan.scanner.phase * (undimmed if picture.undimmed else linear)
    return values, scan.unit * safe_sqrt(power(undimmed).sum(axis=0))


def finished(
    scan: Scan, picture: Picture, doubts: Int[Array, ""], channel_axis: bool, may_misfit: bool = True
) -> Image:
    """As yet without its axes, which a batch shares. `doubts` are the pattern's and the method's.

    The DFT of an image's own pixels cannot be at odds with it, and then `may_misfit` spares that check.
    """
    images, _, chosen, noise, own_status, misfit = picture
    pattern, (values, magnitude) = scan.pattern, pixels_of(scan, picture)
    misfit = scan.misfit(images) if misfit is None else misfit
    status = scan.status | own_status | doubts
    status |= artefacts(scan, images) | (misfit_doubts(scan, misfit) if may_misfit else 0)
    failed = status & Status.ERROR.value != 0
    status |= flag(Status.DIVERGED, ~failed & ~jnp.isfinite(values).all())
    spoiled = jnp.where(failed, jnp.nan, 1).astype(scan.size.dtype)
    return Image(
        spoiled * (values if channel_axis else values[0]),
        spoiled * magnitude,
        (),  # pyright: ignore[reportArgumentType]
        spoiled * pattern.grid.blocks(edge_map(images, pattern.pixel)).max(axis=-1),
        chosen,  # pyright: ignore[reportArgumentType]
        noise,
        safe_sqrt(safe_divide(scan.energy(misfit), scan.energy(scan.samples))),
        status,
    )
