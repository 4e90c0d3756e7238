"""Run the `Hybrid` that `Auto` chose, and leave out the work that the model has done or made needless."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from ..._base.batching import first_that_fits
from ..._base.numerics import safe_divide
from ..._base.settings import replace
from ..._base.tracing import differentiated
from ..methods.base import Fit, Result, Signal
from ..methods.hybrid import Hybrid
from ..methods.repaired import RepairedHybrid, RepairedSizes
from ..problem.layout import Layout
from ..stages.features import Features
from ..stages.filter import adapt
from ..stages.polynomial import Basis, PolynomialFit, PolynomialSize
from .band import Band
from .filters import choose_filter
from .model import Model

# The polynomials that most noisy signals need, and most clean ones; and the features of either.
_NOISY, _CLEAN, _FEATURES = PolynomialSize(20, 56), PolynomialSize(28, 104), 8


def apply(method: Hybrid, model: Model, band: Band, signal: Signal, sizes: RepairedSizes) -> Result:
    """The result of `method`, whose filter is still to be chosen."""
    sampling = method.adjusted(signal.sampling)
    signal = dataclasses.replace(signal, sampling=sampling)
    layout, degrees = signal.layout(signal.edges), model.choice.degrees
    features = Features.of(method.features, sampling.m).leading(_FEATURES)

    def result(basis: Basis, coefficients: Complex[Array, " k"], misfit: Complex[Array, " n"]) -> Result:
        fit = Fit(basis.evaluate(coefficients, layout.points), misfit)
        return dataclasses.replace(method.judged(fit, signal, layout), method=method)

    def from_the_model() -> Result:
        basis = Basis(layout.pieces, degrees, _NOISY, features)
        coefficients = model.choice.coefficients[basis.piece, basis.degree] * basis.used
        misfit = jnp.zeros_like(signal.samples).at[band.order].add(model.choice.residual[0])
        return result(basis, band.sizes[0] * coefficients, band.sizes[0] * misfit)

    def polynomials_alone() -> Result:
        fit = PolynomialFit(
            sampling, sampling.weights, layout.pieces, _CLEAN, degrees, None, features, method.shrinkage
        )
        coefficients = fit.solve(signal.samples)
        return result(fit.basis, coefficients, signal.samples - coefficients @ fit.transforms)

    def whole_hybrid() -> Result:
        return _whole_hybrid(method, model, band, signal, layout, sizes)

    # The model's fit has no derivatives.
    known = model.final & ~differentiated((signal.samples, sampling, layout.pieces, features))
    enough = {from_the_model: known & _is_within(model, _NOISY), polynomials_alone: _is_within(model, _CLEAN)}
    return first_that_fits(lambda way: way(), [*enough, whole_hybrid], lambda way: enough[way])


def _is_within(model: Model, size: PolynomialSize) -> Bool[Array, ""]:
    """Whether so many polynomials hold the signal. With no remainder, frame and filter would add nothing."""
    degrees = model.choice.degrees
    small = (degrees.max() <= size.degree) & ((degrees + 1).sum() <= size.columns)
    return small & (model.remainder.last < 0) & ~model.choice.features[_FEATURES:].any()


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
