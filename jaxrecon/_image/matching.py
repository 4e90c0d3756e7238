"""Whether a guide shows the object that the samples do, and in the same place."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base.numerics import safe_divide, safe_sqrt
from .._base.status import Status, flag
from .choice import USUAL, outer_trial
from .guide import Guide
from .pattern import RIM
from .priors.differences import Field, Pixel, blurred, gradient
from .priors.tensor import structure
from .scan import Scan

_WORSE = 1.05  # times the error without the guide. Noise alone changes it by less
_IN_PLACE = 0.9  # of the best overlap at any shift. A cell off leaves 0.6 for a phantom, 0.85 for a head
_WIDTH = 0.5  # cells: the σ to which the edges are blurred


def with_guide(scan: Scan, pixels: Float[Array, "*own_size"]) -> tuple[Scan, Int[Array, ""]]:
    """The scan with the guide, which has no effect if it does not match; and the status that says so.

    It matches if its edges overlap the image's about as well as they would at any shift, and if the outer
    fifth of the band is predicted no worse with it.
    """
    varying, fixed = jax.lax.stop_gradient((scan.levelled()[0], pixels))
    inner, trusts = (
        varying.on(scan.pattern.grid, scan.pattern.depth <= RIM),
        jnp.arange(2, dtype=pixels.dtype),
    )
    images, errors = jax.lax.map(
        lambda trust: outer_trial(varying, inner.guided(Guide(fixed, trust)), USUAL), trusts
    )
    pixel = scan.pattern.pixel
    overlaps = _overlaps(gradient(images[0], pixel), Guide(fixed, trusts[1]).edges(scan.pattern), pixel)
    matches = (overlaps[0] > _IN_PLACE * overlaps.max()) & (errors[1] < _WORSE * errors[0])
    status = flag(Status.POOR_FIT, ~matches) | flag(Status.BAD_WEIGHTS, ~jnp.isfinite(pixels).all())
    return scan.guided(Guide(pixels, matches.astype(pixels.dtype))), status


def _overlaps(first: Field, second: Field, pixel: Pixel) -> Float[Array, " shifts"]:
    """The correlation of two gradients' structure tensors at every shift, 0 first. Signs do not count."""

    def spectra(field: Field) -> Array:
        tensor = structure(field)
        rows = jnp.concatenate([tensor[i, j] for i in range(len(pixel)) for j in range(len(pixel))])
        rows = blurred(safe_divide(rows, safe_sqrt(tensor.trace)), _WIDTH, pixel)
        return jnp.fft.fftn(rows - rows.mean(axis=axes, keepdims=True), axes=axes)

    axes = tuple(range(1, 1 + len(pixel)))
    return jnp.fft.ifftn((spectra(first) * spectra(second).conj()).sum(axis=0)).real.ravel()
