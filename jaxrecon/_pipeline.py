"""The stages put together. Every fixed method is these two linear maps, less what it skips.

    Analysis:   samples → polynomial coefficients, and Fourier coefficients of the remainder
    Synthesis:  Fourier coefficients → filter → extrapolation → values

Only the second depends on δ, α and κ, so `Auto` can choose those after running the first.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from ._extrapolation import Extrapolation
from ._filter import (
    PointFilters,
    adapt,
    expansion_terms,
    filter_samples,
    filter_series,
    filter_series_matrix_free,
)
from ._frame import DAMPING, DenseOmega, FrameSystem, MatrixFreeOmega, mode_numbers, stable_modes
from ._methods import Filter, Frame, Hybrid, Method, PiecewisePolynomial, invalid
from ._numerics import epsilon, power, safe_divide, safe_sqrt, scale_rows, smoothstep
from ._polynomial import Basis, PolynomialFit, stable_degrees
from ._problem import Layout, Pieces, Sampling
from ._sizes import LOCAL_DEGREE, MODE_SHARE, Sizes, published_degree
from ._spectrum import profile_at
from ._status import Status, flag

FrameMethod = Hybrid | Filter | Frame


def is_published(method: Method) -> bool:
    """Whether the method filters the samples before the frame, as the paper does."""
    return isinstance(method, Hybrid | Filter) and method.variant != "repaired"


def default_delta(m: Float[ArrayLike, ""]) -> Float[Array, ""]:
    """A quarter of a cell. The remainder has no jumps, so a longer reach only amplifies its errors."""
    return 0.25 / jnp.asarray(m)


def modes_in_use(method: FrameMethod, sampling: Sampling) -> Float[Array, ""]:
    """The method's n."""
    if method.modes is not None:
        return jnp.asarray(method.modes, sampling.m.dtype)
    share = jnp.floor(MODE_SHARE * sampling.reach + 1e-3)
    if is_published(method):
        return jnp.clip(stable_modes(sampling), 0, share)
    return share if isinstance(method, Hybrid) else sampling.reach


def ridge_at(
    ridge: Float[Array, "..."], frequencies: Float[Array, " n"], m: Float[Array, ""]
) -> Float[Array, " n"]:
    """A ridge, or a profile of ridges, at these frequencies."""
    if ridge.ndim == 0:
        return jnp.broadcast_to(ridge, frequencies.shape)
    return profile_at(jnp.maximum(ridge, epsilon(ridge) ** 2), frequencies, m)


def _passband(sampling: Sampling, n: Float[Array, ""]) -> Float[Array, " n"]:
    """1 for the samples that bear on the modes |l| ≤ n, fading to 0 above."""
    return smoothstep((n + 3 - abs(sampling.frequencies)) / 2)


def polynomial_weights(
    sampling: Sampling, n: Float[Array, ""], ridge: Float[Array, "..."]
) -> Float[Array, " n"]:
    """Inverse variances for the polynomial fit, to which the remainder is so much extra noise.

    A mode with ridge r is expected to be 1/r times the noise, so its samples count r²/(1 + r²).
    """
    squared = jnp.maximum(ridge_at(ridge, sampling.frequencies, sampling.m), epsilon(ridge)) ** 2
    passband = _passband(sampling, n)
    trust = jnp.where(sampling.weights > 0, 1 - passband + passband * squared / (1 + squared), 0)
    return sampling.weights * trust / jax.lax.stop_gradient(trust.max())


def frame_system(method: FrameMethod, sampling: Sampling, sizes: Sizes) -> FrameSystem:
    """The method's frame stage."""
    assert sizes.modes is not None
    n, modes = modes_in_use(method, sampling), mode_numbers(sizes.modes, sampling.m)
    ridge, band = jnp.zeros_like(modes), sampling.m
    if isinstance(method, Hybrid) and method.ridge is not None:
        ridge, band = ridge_at(jnp.asarray(method.ridge, modes.dtype), modes, sampling.m), n
    if not is_published(method) and (method.modes is None or isinstance(method, Hybrid)):
        ridge = jnp.where((abs(modes) > stable_modes(sampling)) & (ridge < DAMPING), DAMPING, ridge)
    weights = sampling.weights if is_published(method) else sampling.weights * _passband(sampling, band)
    if sizes.band is None:
        omega = DenseOmega(sampling.frequencies, sizes.modes)
    else:
        omega = MatrixFreeOmega(sampling.frequencies, sizes.modes, sizes.band)
    return FrameSystem(omega, weights, abs(modes) <= n, ridge)


class Coefficients(eqx.Module):
    """What analysis makes of the samples."""

    polynomial: Complex[Array, "*batch k"] | None
    series: Complex[Array, "*batch modes"] | None  # for the published method, the samples themselves
    residual: Float[Array, "*batch"]
    status: Int[Array, "*batch"]


class Analysis(eqx.Module):
    """Samples on the unit domain → coefficients."""

    polynomial: PolynomialFit | None
    frame: FrameSystem | None
    inverse: Float[Array, "n modes"] | None  # Ω⁺ᵀ, which the published method needs whole
    weights: Float[Array, " n"]
    status: Int[Array, ""]

    def __init__(self, method: Method, sampling: Sampling, pieces: Pieces, sizes: Sizes):
        self.polynomial = self.frame = self.inverse = None
        self.weights = weights = sampling.weights
        status = flag(Status.BAD_METHOD, invalid(method))
        if isinstance(method, FrameMethod):
            n, self.frame = modes_in_use(method, sampling), frame_system(method, sampling, sizes)
            status |= flag(Status.BAD_METHOD, (n < 0) | (n > (sizes.modes or 0)))
            if (method.modes is not None and not isinstance(method, Hybrid)) or is_published(method):
                status |= flag(Status.UNSTABLE, self.frame.unstable())
            if is_published(method):
                self.inverse = self.frame.inverse()
            elif isinstance(method, Hybrid):
                weights = polynomial_weights(sampling, n, jnp.asarray(method.ridge, weights.dtype))
        if isinstance(method, Hybrid | PiecewisePolynomial) and sizes.degree is not None:
            guarded = method.degree is None
            if method.degree is None:
                limit = method.max_degree if isinstance(method, Hybrid) else None
                degrees = stable_degrees(pieces, sampling.m, sizes.degree if limit is None else limit)
            else:
                degrees = jnp.broadcast_to(method.degree, len(pieces))
            self.polynomial = PolynomialFit(
                Basis(pieces, degrees, sizes.degree, sizes.columns), sampling, weights, guarded
            )
            status |= flag(Status.UNSTABLE, self.polynomial.unstable)
            status |= flag(Status.BAD_METHOD, degrees.max() > sizes.degree)
        self.status = status

    def __call__(self, samples: Complex[Array, "*batch n"]) -> Coefficients:
        """Fit the polynomials, then the frame to what they leave."""
        polynomial, series, rest = None, None, samples
        status = jnp.broadcast_to(self.status, samples.shape[:-1])
        if self.polynomial is not None:
            polynomial = self.polynomial.solve(samples)
            rest = samples - polynomial @ self.polynomial.transforms
        if self.frame is not None:
            series = self.frame.solve(rest)
            status |= flag(Status.NOT_CONVERGED, self.frame.unsolved(rest, series))
            rest = rest - self.frame.omega.forward(series)
        size = jax.lax.stop_gradient(abs(samples).max(axis=-1, keepdims=True))
        misfit, total = (power(safe_divide(y, size)) @ self.weights for y in (rest, samples))
        series = series if self.inverse is None else samples
        return Coefficients(polynomial, series, safe_sqrt(safe_divide(misfit, total)), status)


class Synthesis(eqx.Module):
    """Fourier coefficients → values at the points, by the filter and extrapolation."""

    filters: PointFilters  # for the points, then for the extrapolation's nodes
    extrapolation: Extrapolation | None
    modes: Float[Array, ""]
    status: Int[Array, ""]
    terms: int | None = eqx.field(static=True)

    def __init__(self, method: FrameMethod, sampling: Sampling, layout: Layout, sizes: Sizes):
        pieces, points, m = layout.pieces, layout.points, sampling.m
        variant = "repaired" if isinstance(method, Frame) else method.variant
        local, smooth = variant == "repaired", variant != "published"
        self.modes, self.terms = modes_in_use(method, sampling), sizes.terms
        self.extrapolation, status = None, jnp.int32(0)

        def per_piece(value: ArrayLike) -> Array:
            return jnp.broadcast_to(jnp.asarray(value, m.dtype), len(pieces))

        if isinstance(method, Hybrid) and sizes.extrapolation_degree is not None:
            delta = per_piece(default_delta(m) if method.delta is None else method.delta)
            degree = method.extrapolation_degree
            if degree is None:
                degree = LOCAL_DEGREE if local else published_degree(m, delta)
            degree, highest = jnp.asarray(degree), sizes.extrapolation_degree
            self.extrapolation = Extrapolation(
                pieces, points, delta, degree, highest, local=local, smooth=smooth
            )
            points = jax.tree.map(lambda *parts: jnp.concatenate(parts), points, self.extrapolation.nodes)
            narrow = (pieces.widths > 0) & (pieces.widths <= 2 * delta)
            status |= flag(Status.BAD_METHOD, degree > highest)
            status |= flag(Status.UNSTABLE, self.extrapolation.growth > 1e5)
            status |= flag(Status.NARROW_PIECE, narrow.any() & (not smooth))

        alpha, kappa = (0.0, 0.0) if isinstance(method, Frame) else (method.alpha, method.kappa)
        self.filters = adapt(
            pieces, points, m, per_piece(alpha), per_piece(kappa), smooth=smooth, capped=local
        )
        if self.terms is not None and not isinstance(method, Frame):
            needed = expansion_terms(jax.lax.stop_gradient(self.filters.rate).max() * self.modes**2)
            status |= flag(Status.NOT_CONVERGED, needed > self.terms + 1)
        self.status = status

    def __call__(self, series: Complex[Array, "*batch modes"]) -> Complex[Array, "*batch p"]:
        """The repaired order of work: filter the frame's coefficients."""
        if self.terms is None:
            return self.extrapolate(filter_series(self.filters, series))
        return self.extrapolate(filter_series_matrix_free(self.filters, series, self.modes, self.terms))

    def from_samples(
        self,
        samples: Complex[Array, "*batch n"],
        frequencies: Float[Array, " n"],
        inverse: Float[Array, "n modes"],
    ) -> Complex[Array, "*batch p"]:
        """The published order of work: filter the samples, then solve the frame."""
        return self.extrapolate(filter_samples(self.filters, samples, frequencies, inverse))

    def extrapolate(self, filtered: Array) -> Array:
        """Filtered values at the points and the nodes → final values at the points."""
        if self.extrapolation is None:
            return filtered
        count = len(self.extrapolation.share)
        return self.extrapolation(filtered[..., :count], filtered[..., count:])


class Pipeline(eqx.Module):
    """A fixed method, set up for one sampling and one layout."""

    sampling: Sampling
    layout: Layout
    analysis: Analysis
    synthesis: Synthesis | None

    @classmethod
    def of(
        cls,
        method: Method,
        sampling: Sampling,
        layout: Layout,
        sizes: Sizes,
        analysis: Analysis | None = None,
    ) -> "Pipeline":
        """Set the stages up. `analysis` may be that of a method that differs only in δ, α and κ."""
        analysis = Analysis(method, sampling, layout.pieces, sizes) if analysis is None else analysis
        synthesis = Synthesis(method, sampling, layout, sizes) if isinstance(method, FrameMethod) else None
        return cls(sampling, layout, analysis, synthesis)

    @property
    def status(self) -> Int[Array, ""]:
        """All that is known before any samples are seen."""
        stages = (self.sampling, self.layout, self.analysis, self.synthesis)
        return jnp.bitwise_or.reduce(jnp.stack([stage.status for stage in stages if stage is not None]))

    def values(self, coefficients: Coefficients) -> Array:
        """The reconstruction at the caller's points."""
        fit, inverse, parts = self.analysis.polynomial, self.analysis.inverse, []
        if fit is not None and coefficients.polynomial is not None:
            parts.append(fit.basis.evaluate(coefficients.polynomial, self.layout.points))
        if self.synthesis is not None and coefficients.series is not None:
            if inverse is None:
                parts.append(self.synthesis(coefficients.series))
            else:
                parts.append(
                    self.synthesis.from_samples(coefficients.series, self.sampling.frequencies, inverse)
                )
        total = sum(parts[1:], parts[0])
        return scale_rows(
            total.real if self.sampling.real else total, self.layout.inside.astype(total.real.dtype)
        )
