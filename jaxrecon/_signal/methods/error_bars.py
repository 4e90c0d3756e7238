"""The error to expect of any method's values, under the model of `posterior`.

It is the posterior's own spread, and the distance of the values from its mean. So it holds the noise, the
bias, what a filter takes away, and the doubt about the edges.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Complex, Float, Inexact

from ..._base.batching import each
from ..._base.numerics import epsilon, power, safe_divide, safe_sqrt, scale_rows, turn
from ..._base.settings import replace
from ..problem.layout import Layout, Points
from .base import Result, Signal
from .hybrid import Hybrid
from .posterior import Gauges, Posterior
from .repaired import RepairedSizes

_DRAWS = 128  # from the prior and the noise, which give each bar to about 6%
_BLUNT = 4.0  # times the search's own doubt about a place, beyond which the jump there is too small to tell
_OF_THE_MODEL = "features", "carrier", "trust"
_OF_THE_PRIOR = "spread", "cycles", "decay", "noise", "size", "detail", "modes", "max_degree"


def judge_of(method: Any) -> Hybrid:
    """The hybrid that gives the posterior's mean: it has no filter, and expects what `method` does."""
    known = _OF_THE_MODEL + _OF_THE_PRIOR * method.has_prior if isinstance(method, Hybrid) else ()
    return Hybrid(0.0, 0.0, 0.0, **{name: getattr(method, name) for name in known})


def with_error_bars(result: Result, signal: Signal, judge: Hybrid, sizes: RepairedSizes) -> Result:
    """If its edges were found, it has the search's rough `edge_error_bars`, and holds one signal."""
    if isinstance(result.method, Hybrid):  # as `Auto` chose it
        judge = replace(judge, **{name: getattr(result.method, name) for name in _OF_THE_MODEL})
    sampling = judge.adjusted(signal.sampling)
    layout = Layout(sampling, signal.domain, result.edges, signal.x)
    posterior = Posterior(judge, sampling, layout, sizes)

    def one(given: tuple[Complex[Array, " n"], Inexact[Array, " p"]]) -> tuple[Array, Array | None]:
        samples, values = given
        fit, gauges = (
            posterior.gauged(samples) if judge.gauges_noise else (posterior(samples), posterior.stated)
        )
        samples, misfit, off = (
            safe_divide(a, gauges.size) for a in (samples, fit.misfit, values - layout.present(fit.values))
        )
        edges = None
        if result.edge_error_bars is not None:
            edges = _edges(posterior, gauges, samples, misfit, result.edge_error_bars / sampling.length)
        bars = gauges.size * safe_sqrt(power(off) + _variance(posterior, gauges, edges))
        return bars, None if edges is None else edges.doubts * sampling.length

    bars, of_edges = each(one, (signal.samples, result.values), signal.samples.shape[:-1])
    return dataclasses.replace(result, error_bars=bars, edge_error_bars=of_edges)


class _Edges(NamedTuple):
    jumps: Inexact[Array, " e"]
    masses: Complex[Array, "e n"]  # a jump J that lies δ further on takes a point mass Jδ from the signal
    doubts: Float[Array, " e"]  # the standard deviations of their places


def _edges(
    posterior: Posterior,
    gauges: Gauges,
    samples: Complex[Array, " n"],
    misfit: Complex[Array, " n"],
    rough: Float[Array, " e"],
) -> _Edges:
    """A place is in doubt by the posterior's spread, or by its distance from the mean if that is more."""
    fit, sampling, places = posterior.plain, posterior.sampling, posterior.layout.pieces.edges
    coordinates = fit.coordinates(posterior.rows.of(samples))
    coefficients = fit.coefficients(coordinates, posterior.prior(gauges.cycles), gauges.noise)
    left, right = (
        fit.basis.evaluate(coefficients, Points(places, jnp.arange(len(places)) + side)) for side in (0, 1)
    )
    masses = (right - left)[:, None] * turn(-jnp.outer(places, sampling.frequencies))
    weighted = scale_rows(masses.conj(), sampling.weights)
    curvature = (weighted * posterior.linear(gauges, masses).misfit).real.sum(axis=1)
    step, variance = (
        safe_divide(a, curvature) for a in ((weighted @ misfit).real, gauges.noise / (2 * fit.share))
    )
    doubts = safe_sqrt(jnp.maximum(variance, step**2) + epsilon(step) ** 2)
    # A kink has no jump to place it by, and keeps what the search made of its slopes.
    return _Edges(right - left, masses, jnp.where((curvature > 0) & (doubts < _BLUNT * rough), doubts, rough))


def _variance(posterior: Posterior, gauges: Gauges, edges: _Edges | None) -> Float[Array, " p"]:
    """That of the linear method's error, over signals and noise that are drawn as these gauges say."""
    fit, layout, rows = posterior.plain, posterior.layout, posterior.rows
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), 3)

    def drawn(key: Array, variances: Array, dtype: Any) -> Array:
        return scale_rows(jax.random.normal(key, (_DRAWS, len(variances)), dtype), safe_sqrt(variances))

    # Where complex draws stand for a real signal, only their real parts will count.
    dtype, factor = fit.columns.dtype, 1 if rows.real else 1 / fit.share
    coefficients = drawn(keys[0], factor * posterior.prior(gauges.cycles).variances(fit.basis), dtype)
    noise = drawn(keys[1], factor * safe_divide(gauges.noise, rows.sampling.weights), dtype)
    samples, crossed = rows.samples(coefficients @ fit.columns + noise), 0
    if edges is not None:
        samples += drawn(keys[2], edges.doubts**2, edges.doubts.dtype) @ edges.masses
        # A point that is near may lie on the other side.
        apart = abs(layout.points.position[None] - layout.pieces.edges[:, None])
        chances = ndtr(-safe_divide(apart, edges.doubts[:, None])) * (edges.doubts > 0)[:, None]
        crossed = (power(layout.present(edges.jumps[:, None] * jnp.ones_like(chances))) * chances).sum(axis=0)
    errors = posterior.linear(gauges, samples).values - fit.basis.evaluate(coefficients, layout.points)
    return power(layout.present(errors)).mean(axis=0) + crossed
