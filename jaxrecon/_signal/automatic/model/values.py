"""The values: the model's own or, if it leaves a remainder, those of the `Hybrid` that follows from it."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ...._base.batching import quick_if
from ...._base.numerics import power, safe_divide
from ...._base.settings import replace
from ...._base.tracing import differentiated
from ...methods.base import Fit, Result, Signal
from ...methods.hybrid import Hybrid
from ...methods.repaired import RepairedHybrid, RepairedSizes
from ...problem.layout import Pieces, Points
from ...stages.features import UNUSED, Features
from ...stages.filter import ALPHA, FAR, adapt
from ...stages.hdaf import transfer
from ...stages.omega import mode_numbers
from ...stages.polynomial import Basis
from ...stages.profile import profile_at
from ..band import Band
from ..criterion import SIGNIFICANT
from ..spectrum import Bins
from .rounds import Model

_ZONES = (1, 3, 9, FAR)  # cells from an edge, over each of which the adaptive filter is taken to be constant
_CUT_OFFS = (0, 0.6, 0.42, 0.3, 0.21, 0.15, 0.1)  # of the filters to choose from, over m; 0 for none


def as_hybrid(
    model: Model, band: Band, bins: Bins, features: Float[Array, "f 3"], carrier: Array | None, trust: Array
) -> Hybrid:
    """As yet with no filter. It needs no extrapolation: the remainder is good up to the edges."""
    off = jnp.zeros(len(model.fit.degrees), band.m.dtype)
    return Hybrid(
        0.0,
        off,
        off,
        modes=model.remainder.modes(band, bins),
        degree=model.fit.degrees,
        ridge=model.remainder.ridge(bins),
        features=jnp.where(model.fit.features[:, None], features, jnp.array([0, 0, UNUSED], features.dtype)),
        shrinkage=model.shrinkage,
        carrier=carrier,
        trust=trust,
    )


def evaluate(method: Hybrid, model: Model, band: Band, signal: Signal, sizes: RepairedSizes) -> Result:
    """The result of `method`, with its filter chosen."""
    sampling = method.adjusted(signal.sampling)
    signal = dataclasses.replace(signal, sampling=sampling)
    layout, features, scale = (
        signal.layout(signal.edges),
        Features.of(method.features, sampling.m),
        band.scales[0],
    )

    def of_the_model() -> Result:
        basis = Basis(layout.pieces, model.fit.degrees, sizes.polynomials, features)
        coefficients = scale * model.fit.coefficients[basis.piece, basis.degree] * basis.used
        misfit = jnp.zeros_like(signal.samples).at[band.order].add(scale * model.fit.residual[0])
        fit = Fit(basis.evaluate(coefficients, layout.points), misfit)
        return dataclasses.replace(method.judged(fit, signal, layout), method=method)

    def of_the_hybrid() -> Result:
        plain = RepairedHybrid(method, sampling, layout, sizes)
        left = signal.samples - plain.polynomials.solve(signal.samples) @ plain.polynomials.transforms
        series = safe_divide(plain.stages.frame.solve(left), scale * jnp.sqrt(model.remainder.noise))
        alpha, kappa = _best_filters(method, *jax.lax.stop_gradient((layout.pieces, series, sampling.m)))
        filters = adapt(layout.pieces, layout.points, sampling.m, alpha, kappa, smooth=True, capped=True)
        result = method.result(eqx.tree_at(lambda o: o.stages.filter.filters, plain, filters), signal, layout)
        return dataclasses.replace(result, method=replace(method, alpha=alpha, kappa=kappa))

    # The model's fit has no derivatives.
    enough = model.complete & ~differentiated((signal.samples, sampling, layout.pieces, features))
    return quick_if(enough, of_the_model, of_the_hybrid)


def _best_filters(
    method: Hybrid, pieces: Pieces, series: Complex[Array, " modes"], m: Float[Array, ""]
) -> tuple[Float[Array, " pieces"], Float[Array, " pieces"]]:
    """α and κ by Mallows' Cp, so that only the pieces that need the higher modes keep their noise.

    `series` is the remainder, in units of the noise.
    """
    count = len(series)
    modes, ridge = mode_numbers(count // 2, m), jnp.asarray(method.ridge)
    wiener = (abs(modes) <= jnp.asarray(method.modes)) / (1 + profile_at(ridge, modes, m) ** 2)
    position, zones = modes / count, jnp.array(_ZONES, m.dtype)
    piece = (pieces.breaks[None, 1:-1] <= position[:, None]).sum(axis=1)
    cells = m * jnp.minimum(*pieces.distances(Points(position, piece)))
    zone, cut_offs = (zones[None, 1:] <= cells[:, None]).sum(axis=1), jnp.array(_CUT_OFFS, m.dtype)
    alphas, kappas = ALPHA * (cut_offs > 0), ALPHA / 2 * cut_offs**2

    def risk(setting: tuple[Array, Array]) -> Float[Array, " pieces"]:
        sigma = transfer(setting[1] * zones[:, None], setting[0] / 2 * jnp.outer(zones, (modes / m) ** 2))
        lost = safe_divide(series, wiener)[None] - sigma * series[None]
        lost = jnp.fft.fftshift(jnp.fft.ifft(jnp.fft.ifftshift(lost, axes=1), norm="forward"), axes=1)
        pointwise = power(lost) + 2 * (sigma @ wiener)[:, None]
        return jax.ops.segment_sum(pointwise[zone, jnp.arange(count)], piece, len(pieces)) / count

    best = (jax.lax.map(risk, (alphas, kappas)) + SIGNIFICANT * (cut_offs > 0)[:, None]).argmin(axis=0)
    return alphas[best], kappas[best]
