"""Choose the adaptive filter of each piece, by Mallows' Cp."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..._base.numerics import power, safe_divide
from ..methods.hybrid import Hybrid
from ..problem.layout import Pieces, Points
from ..problem.sampling import Sampling
from ..stages.filter import ALPHA, FAR
from ..stages.hdaf import transfer
from ..stages.omega import mode_numbers
from ..stages.profile import profile_at
from .criterion import TERM_PRICE

_ZONES = (1, 3, 9, FAR)  # cells from an edge
_CUT_OFFS = (0, 0.6, 0.42, 0.3, 0.21, 0.15, 0.1)  # of the filters to choose from, over m; 0 for none


def choose_filter(
    method: Hybrid, sampling: Sampling, pieces: Pieces, series: Complex[Array, " modes"]
) -> tuple[Float[Array, " pieces"], Float[Array, " pieces"]]:
    """α and κ for each piece, so that only the pieces that need the higher modes keep their noise.

    `series` is the remainder, in units of the noise. The adaptive filter is taken to be constant over
    a few zones of distance from the edges.
    """
    sampling, pieces, series = jax.lax.stop_gradient((sampling, pieces, series))
    m, count = sampling.m, len(series)
    modes = mode_numbers(count // 2, m)
    kept = (abs(modes) <= jnp.asarray(method.modes)) / (
        1 + profile_at(jnp.asarray(method.ridge), modes, m) ** 2
    )
    position = modes / count
    piece = (pieces.breaks[None, 1:-1] <= position[:, None]).sum(axis=1)
    zones = jnp.array(_ZONES, m.dtype)
    cells = m * jnp.minimum(*pieces.distances(Points(position, piece)))
    zone = (zones[None, 1:] <= cells[:, None]).sum(axis=1)
    cut_offs = jnp.array(_CUT_OFFS, m.dtype)
    alphas, kappas = ALPHA * (cut_offs > 0), ALPHA / 2 * cut_offs**2

    def risk(setting: tuple[Array, Array]) -> Array:
        sigma = transfer(setting[1] * zones[:, None], setting[0] / 2 * jnp.outer(zones, (modes / m) ** 2))
        lost = safe_divide(series, kept)[None] - sigma * series[None]
        lost = jnp.fft.fftshift(jnp.fft.ifft(jnp.fft.ifftshift(lost, axes=1), norm="forward"), axes=1)
        pointwise = power(lost) + 2 * (sigma @ kept)[:, None]
        return jax.ops.segment_sum(pointwise[zone, jnp.arange(count)], piece, len(pieces)) / count

    best = (jax.lax.map(risk, (alphas, kappas)) + TERM_PRICE * (cut_offs > 0)[:, None]).argmin(axis=0)
    return alphas[best], kappas[best]
