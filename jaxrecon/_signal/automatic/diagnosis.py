"""Why a result of `Auto` may be wrong: each bit is set only for a cause that the samples point to."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._base.numerics import power, safe_divide, turn
from ..._base.status import Status, flag
from .criterion import DECISIVE
from .model.remainder import peaked
from .model.rounds import Model
from .search.detection import matched, places
from .search.found import Found
from .search.nodes import MASS

_OPEN = 0.06  # the share of `Model.amplitude` from which the error that a gap leaves open is reported
_WAVY = 4  # the degree from which a piece can hold a wave of the side that was not sampled
_NEARLY_REAL = 0.05  # the share of the jumps' power in their imaginary parts
_UNRESOLVED, _CLEAR = 0.1, 30.0  # the σ in cells below which a peak is a point mass, and the gain it needs
_TOO_SHARP = -0.08  # the blur below which edges suggest a DFT of pixels, which gives -0.45 to -0.08
_ON_THE_GRID = 0.1  # pixels
_BEYOND = 1.0  # cells by which a peak must lie outside the domain
_FAINT = 1e-3  # of the strongest edge's gain
_ALIAS_MARGIN = 1.15  # by which a peak must top its alias, which jitter of ±¼ weakens to 0.8


def diagnose(found: Found, model: Model, uneven: Bool[Array, ""], grid: int) -> Int[Array, ""]:
    """`uneven` says that the noise rises with frequency, and `grid` is that of `SearchSize`."""
    found, model = jax.lax.stop_gradient((found, model))
    band, remainder = found.band, model.remainder
    poor = remainder.not_white & ~model.explained
    outside, mirrored = _elsewhere(found, grid)
    pixels = band.lattice & (found.common_blur < _TOO_SHARP) & (poor | _whole_dft(found))
    waves = peaked(found.weights * power(found.residual[0]), found.weights > 0, 1 / found.redundancy)
    spread_evenly = poor & ~remainder.localised & ~waves & found.coloured
    return (
        flag(Status.SET_ASIDE, model.bad.any())
        | flag(Status.POOR_FIT, poor | found.overfitted)
        | flag(Status.OUTSIDE_DOMAIN, outside & ~mirrored)
        | flag(Status.WRONG_SIGN, outside & mirrored)
        | flag(Status.PIXELS, pixels)
        | flag(Status.UNEVEN_NOISE, (uneven | spread_evenly) & ~outside & ~pixels)
        | flag(Status.POINT_MASS, _point_mass(found) & ~outside & ~pixels)
        | _open_gaps(found, model)
    )


def _open_gaps(found: Found, model: Model) -> Int[Array, ""]:
    """`ONE_SIDED` or `HOLE`, unless the polynomials bridge the gap, and `real` would not help."""
    band, gaps, remainder = found.band, found.sampling.gaps, model.remainder
    error = model.fit.error * remainder.noise / model.amplitude**2
    unbridged = (remainder.last >= 0) | (error > _OPEN**2)
    nearly_real = power(found.jumps.imag).sum() < _NEARLY_REAL * power(found.jumps).sum()
    # On a lattice with a hole, nothing shows a constant.
    return gaps & (
        flag(Status.ONE_SIDED, unbridged | nearly_real | (model.fit.degrees.max() >= _WAVY))
        | flag(Status.HOLE, unbridged | band.lattice)
    )


def _point_mass(found: Found) -> Bool[Array, ""]:
    nodes = found.nodes
    return (nodes.free & (nodes.order == MASS) & (nodes.sigma < _UNRESOLVED) & (found.gains > _CLEAR)).any()


def _whole_dft(found: Found) -> Bool[Array, ""]:
    """Whether the strongest edge lies halfway between two of as many pixels as there are samples."""
    band, position = found.band, found.nodes.position[found.strongest[0]] + 0.5
    pixels = jnp.stack([2 * band.m, 2 * band.m + 1])
    return (abs(position * pixels % 1 - 0.5) < _ON_THE_GRID).any() & found.nodes.sharp.any()


def _elsewhere(found: Found, grid: int) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the residual has an edge outside the domain; and whether the samples suit its mirror image.

    On a lattice neither can show, since the signal there is an alias of one inside.
    """
    band, sampling = found.band, found.sampling
    weights, residual, samples = found.weights, found.residual[0], band.samples[0]
    beside, across = turn(band.frequencies), turn(-2 * sampling.centre / sampling.length * band.frequencies)
    rows = jnp.stack([residual * beside.conj(), residual, residual * beside, samples, samples * across])
    jump = jnp.where(weights > 0, 1 / jnp.where(weights > 0, band.relative, 1), 0)
    position = places(band, grid)
    gains = power(matched(band, weights, jump[None], rows, grid)[0]) * (abs(position) <= 0.5)[None]
    margin = 0.5 - _BEYOND / band.m
    beyond = jnp.maximum((gains[0] * (position < margin)).max(), (gains[2] * (position > -margin)).max())
    usual = safe_divide(power(residual) @ weights, found.independent) * found.redundancy
    outside = (beyond > _ALIAS_MARGIN * gains[1].max()) & (beyond > usual * (jnp.log(4 * band.m) + DECISIVE))
    outside &= beyond > _FAINT * gains[3].max()
    given, flipped = (safe_divide(gains[3:], gains[3:].max()) ** 2).sum(axis=1)
    return outside & ~band.lattice, flipped > _ALIAS_MARGIN * given
