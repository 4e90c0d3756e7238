"""Run the `Hybrid` that `Auto` chose, and leave out the work that the model has done or made needless."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._base.batching import quick_if
from .._base.numerics import safe_divide
from .._base.tracing import differentiated
from .._methods.base import Fit, Result, Signal
from .._methods.hybrid import Hybrid
from .._methods.repaired import RepairedHybrid, RepairedSizes
from .._methods.settings import replace
from .._problem.layout import Layout
from .._stages.features import Features
from .._stages.filter import adapt
from .._stages.polynomial import Basis, PolynomialFit, PolynomialSize
from .band import Band
from .filters import choose_filter
from .model import Model

_PLAIN, _PLAIN_FEATURES = PolynomialSize(20, 56), 8  # enough for most noisy signals


def apply(method: Hybrid, model: Model, band: Band, signal: Signal, sizes: RepairedSizes) -> Result:
    """The result of `method`, whose filter is still to be chosen."""
    signal = dataclasses.replace(signal, sampling=method.adjusted(signal.sampling))
    layout, degrees = signal.layout(signal.edges), model.choice.degrees
    small = (degrees.max() <= _PLAIN.degree) & ((degrees + 1).sum() <= _PLAIN.columns)
    enough = small & (model.remainder.last < 0) & ~model.choice.features[_PLAIN_FEATURES:].any()
    return quick_if(
        enough,
        lambda: _polynomials_alone(method, model, band, signal, layout),
        lambda: _whole_hybrid(method, model, band, signal, layout, sizes),
    )


def _polynomials_alone(method: Hybrid, model: Model, band: Band, signal: Signal, layout: Layout) -> Result:
    """With no remainder, the frame and the filter would add nothing."""
    sampling, pieces, degrees = signal.sampling, layout.pieces, model.choice.degrees
    features = Features.of(method.features, sampling.m).leading(_PLAIN_FEATURES)
    basis = Basis(pieces, degrees, _PLAIN, features)

    def from_the_model() -> tuple[Complex[Array, " k"], Complex[Array, " n"]]:
        coefficients = model.choice.coefficients[basis.piece, basis.degree] * basis.used
        misfit = jnp.zeros_like(signal.samples).at[band.order].set(model.choice.residual[0])
        return band.sizes[0] * coefficients, band.sizes[0] * misfit

    def afresh() -> tuple[Complex[Array, " k"], Complex[Array, " n"]]:
        fit = PolynomialFit(
            sampling, sampling.weights, pieces, _PLAIN, degrees, None, features, method.shrinkage
        )
        coefficients = fit.solve(signal.samples)
        return coefficients, signal.samples - coefficients @ fit.transforms

    # The model's fit has no derivatives.
    known = model.final & ~differentiated((signal.samples, sampling, pieces, features))
    coefficients, misfit = quick_if(known, from_the_model, afresh)
    fit = Fit(basis.evaluate(coefficients, layout.points), misfit)
    return dataclasses.replace(method.judged(fit, signal, layout), method=method)


def _whole_hybrid(
    method: Hybrid, model: Model, band: Band, signal: Signal, layout: Layout, sizes: RepairedSizes
) -> Result:
    sampling = signal.sampling
    plain = RepairedHybrid(method, sampling, layout, sizes)
    series = plain.frame.solve(
        signal.samples - plain.polynomials.solve(signal.samples) @ plain.polynomials.transforms
    )
    noise = jnp.sqrt(model.remainder.variance) * band.sizes[0]
    alpha, kappa = choose_filter(method, sampling, layout.pieces, safe_divide(series, noise))
    filters = adapt(layout.pieces, layout.points, sampling.m, alpha, kappa, smooth=True, capped=True)
    result = method.result(eqx.tree_at(lambda o: o.filter.filters, plain, filters), signal, layout)
    return dataclasses.replace(result, method=replace(method, alpha=alpha, kappa=kappa))
