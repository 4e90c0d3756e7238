"""Why an image may be wrong, and where its edges are."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._base import nufft
from .._base.axes import mirrored, outer
from .._base.numerics import epsilon, power, safe_divide
from .._base.status import Status, flag
from .operators.base import Images, Samples
from .pattern import Pattern
from .priors.differences import blurred, gradient
from .priors.edges import local_slope
from .priors.tensor import structure
from .scan import Scan
from .scanner import Scanner

MESSAGES = {
    Status.BAD_DOMAIN: "`fov` must be finite and above 0.",
    Status.BAD_METHOD: (
        "`method` has a setting that is not finite, or out of its range: `noise` and `modes` must not be "
        "negative, and `denoise` lies from 0 to 1."
    ),
    Status.WIDE_GAPS: (
        "The gaps between `frequencies` are too wide for `fov`. They must be in cycles per unit of x: if "
        "they are in radians, divide them by 2 pi; otherwise check `fov`, or sample near 0 too."
    ),
    Status.NARROW_BAND: (
        "`frequencies` reach only a few cycles across `fov`, though there are many of them. They must be in "
        "cycles per unit of x: if they are in cycles per pixel, give `fov` in pixels, and if in radians "
        "per pixel, also divide them by 2 pi."
    ),
    Status.OUTSIDE_DOMAIN: "The samples show an object that is larger than `fov`, or beside it: widen `fov`.",
    Status.ONE_SIDED: (
        "`frequencies` lie on one side of 0, which leaves half of a complex image open: if the image is "
        "real, pass real=True."
    ),
    Status.HOLE: (
        "No sample lies at frequency 0 or close to it, so the image's mean is not known, and may be far off: "
        "give that sample."
    ),
    Status.POINT_MASS: (
        "One point outshines the rest of the image, and some of its ringing may remain: subtract it from the "
        "samples, or let them fade towards the rim of the band with a Hann window."
    ),
    Status.BAD_EDGES: "`edges` must be closed curves within `fov`, and must not cross.",
    Status.EDGE_NOT_FOUND: (
        "The samples show no sharp edge where one of the curves lies, so the result may be wrong along it: "
        "check the curves' units and the order of their columns, or refine them with `find_outlines`."
        " Curves are smooth, and have no corners."
    ),
    Status.POOR_FIT: (
        "The guide does not match the samples, and was left out: register it to the scan, and check its axes "
        "and its field of view."
    ),
    Status.UNEXPLAINED: (
        "The image leaves much of the samples unexplained, and not as noise would: check `fov`, `real`, "
        "`sensitivities`, and the units of `frequencies`. A network that is not yet trained does this too."
    ),
}
"""What the bits that signals have too mean for an image."""

_CENTRE = 4  # cycles around 0, which every sound pattern covers
_BARE_CENTRE = 0.2  # the share of them that is too little. Radians leave a fortieth
_NEAR_0 = 0.9  # cycles, within which a sample tells of the mean. One at a whole cycle does not
_FEW_CYCLES, _CROWD = 3.5, 8.0  # a reach just over π, with so many samples to each cycle
_LOPSIDED = 0.1  # the reach of a band's short side over that of its long one
_NEIGHBOURHOOD = 2.0  # cycles, over which the share that is sampled is taken
_SPARSE, _SPARSE_FOR_COILS = 0.3, 0.7  # that share, from which the prior is enough; the same times the coils
_FULL, _GHOST = 0.8, 0.4  # a share below which an alias of this size counts
_MAIN_LOBE = 4.0  # cells around the peak of the point spread function
_COARSE = 48  # pixels across twice the field of view, with which to look outside it
_ROUGHLY = 1e-2  # the tolerance of that picture, of which only the peaks are compared
_MISFIT = 0.15  # a peak in it to report,
_COLOURED = 8.0  # if its power is so many times higher near 0
_INSIDE = 0.5  # of that peak. If as much lies inside, what lies outside may be its alias
_WORSE = 1.1  # the power of a misfit over that of the variation. Pure noise, smoothed away, leaves 1
_ROUNDINGS = 100  # that a misfit holds in any case
_EDGE, _BRIGHT_EDGE = 0.12, 0.3  # the change per cell that counts half: of the rms, and of the brightness
_ABOVE_USUAL = 6.0  # noise seldom gets so far above its geometric mean
_EDGE_REACH = 0.7  # cells: so short that the slope follows a phase that winds


def pattern_doubts(scanner: Scanner, channels: int) -> Int[Array, ""]:
    """What the frequencies alone show."""
    pattern = jax.lax.stop_gradient(scanner.pattern)
    k, kept, size = pattern.frequencies, pattern.areas > 0, pattern.grid.size
    covered = jnp.zeros(math.prod(size), k.dtype).at[pattern.nearest].max(kept.astype(k.dtype)).reshape(size)
    if scanner.real:
        covered = jnp.maximum(covered, mirrored(covered, len(size)))
    from_0 = [jnp.asarray(np.minimum(np.arange(n), n - np.arange(n)), k.dtype) for n in size]
    coils = channels if scanner.combines else 1

    above, below = (jnp.maximum(side * k, 0).max(axis=0) for side in (1, -1))
    reach = jnp.maximum(above, below)
    one_sided = (jnp.minimum(above, below) < _LOPSIDED * reach).any() & (not scanner.real)
    centre = outer(
        jnp.logical_and, [steps <= jnp.minimum(_CENTRE, reach[i]) for i, steps in enumerate(from_0)]
    )
    wide = coils * (covered * centre).sum() < _BARE_CENTRE * centre.sum(dtype=k.dtype)
    hole = ~(kept & (abs(k) < _NEAR_0).all(axis=1)).any() & (not scanner.combines)
    narrow = (reach.max() < _FEW_CYCLES) & (kept.sum(dtype=k.dtype) > _CROWD * covered.sum())

    squared = outer(jnp.add, [(steps / len(steps)) ** 2 for steps in from_0])
    spread_function = jnp.fft.ifftn(covered)
    near = jnp.fft.fftn(spread_function * jnp.exp(-2 * (np.pi * _NEIGHBOURHOOD) ** 2 * squared)).real
    share = covered.sum() / safe_divide(covered, near).sum()
    far = outer(jnp.add, [(steps * pattern.pixel[i]) ** 2 for i, steps in enumerate(from_0)]) > _MAIN_LOBE**2
    ghost = (abs(spread_function) * far).max() > _GHOST * covered.mean()
    sparse = coils * share < jnp.where(ghost, _FULL, _SPARSE_FOR_COILS if coils > 1 else _SPARSE)
    return (
        flag(Status.WIDE_GAPS, wide)
        | flag(Status.NARROW_BAND, narrow)
        | flag(Status.HOLE, hole & ~wide)
        | flag(Status.ONE_SIDED, one_sided & ~wide & ~narrow)
        | flag(Status.UNDERSAMPLED, sparse & ~wide & ~narrow)
    )


def misfit_doubts(scan: Scan, misfit: Samples) -> Int[Array, ""]:
    """What the misfit shows, beside the image's variation: an offset would hide anything.

    A part of the object that the image lacks has a spectrum that peaks at 0, as noise has not. And it stands
    out in a picture of the misfit, where samples that merely disagree leave faint streaks.
    """
    scan, misfit = jax.lax.stop_gradient((scan, misfit))
    pattern, varying = scan.pattern, scan.levelled()[0]
    radius = jnp.linalg.norm(pattern.frequencies, axis=1)[None]
    powers, kept = pattern.trust * power(misfit), jnp.broadcast_to(pattern.trust > 0, misfit.shape)
    low, high = (
        safe_divide((powers * among).sum(), (kept & among).sum(dtype=powers.dtype))
        for among in (radius < radius.max() / 4, radius > radius.max() / 2)
    )
    variation, rounding = varying.size * varying.samples, (_ROUNDINGS * epsilon(powers)) ** 2
    lacking, whole = _wide_pictures(pattern, jnp.stack([misfit, variation]))
    amiss = (lacking.max() > _MISFIT**2 * whole.max() + rounding) & (low > _COLOURED * high)
    within = (slice(_COARSE // 4 + 1, -_COARSE // 4),) * lacking.ndim
    outside = lacking[within].max() < _INSIDE * lacking.max()
    return (
        flag(Status.OUTSIDE_DOMAIN, amiss & outside)
        | flag(Status.UNEXPLAINED, amiss & ~outside)
        | flag(Status.DIVERGED, scan.energy(misfit) > _WORSE * scan.energy(variation) + rounding)
    )


def _wide_pictures(
    pattern: Pattern, samples: Complex[Array, "sets channels n"]
) -> Float[Array, "sets *coarse"]:
    """The power of each set, in coarse pixels over twice the field of view."""
    cycles = pattern.frequencies * (2 / _COARSE)
    taper = jnp.maximum(1 - 4 * power(cycles).sum(axis=1), 0) ** 2
    weighted = (samples * (pattern.weights * taper[None])[None]).reshape(-1, len(cycles))
    pictures = nufft.to_grid(cycles, weighted, (_COARSE,) * cycles.shape[1], _ROUGHLY)
    return power(pictures).reshape(len(samples), -1, *pictures.shape[1:]).sum(axis=1)


def edge_map(images: Images, pixel: Float[Array, " d"]) -> Float[Array, "*size"]:
    """From 0 where an image of rms 1 keeps to its local slope, to 1 where it jumps."""
    brightness = blurred(power(images).sum(axis=0, keepdims=True), _EDGE_REACH, pixel)
    half = _EDGE**2 + _BRIGHT_EDGE**2 * brightness
    field = gradient(images, pixel)
    change = structure(field - local_slope(field, 0.0, jnp.sqrt(half), _EDGE_REACH, pixel)).trace
    usual = jnp.exp(jnp.log(change + _EDGE**4).mean())  # what noise leaves, if it was not smoothed away
    return 1 - 1 / (1 + (change / (half + _ABOVE_USUAL * usual))[0] ** 2)
