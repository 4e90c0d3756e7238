"""The hybrid as repaired: polynomials take the jumps out, and the paper's stages see the remainder.

docs/method.md gives the reason for each departure from `published`.
"""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..._base.linalg import solve
from ..._base.numerics import epsilon, scale_rows
from ..problem.extent import Extent
from ..problem.layout import Layout, Points
from ..problem.sampling import Sampling
from ..stages.extrapolation import (
    Extrapolation,
    NoExtrapolation,
    default_delta,
    extrapolation,
    highest_degree,
    place_count,
)
from ..stages.features import Features
from ..stages.filter import adapt
from ..stages.frame import (
    MODE_SHARE,
    DenseFrame,
    FrameSize,
    FrameSystem,
    damped,
    frame_system,
    most_modes,
    passband,
    usual_modes,
)
from ..stages.omega import mode_numbers
from ..stages.polynomial import PolynomialFit, PolynomialSize
from ..stages.profile import profile_at
from ..stages.series import DenseSeries, MatrixFreeSeries, filtered_series, series_terms
from .base import Fit, Operator
from .hybrid_settings import HybridSettings
from .matrices import Coordinates, Functions, LinearMap, Modes, SumOfTerms
from .oscillation import OscillationCheck

_LOCAL_DEGREE = 3  # the default M


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RepairedSizes:
    """The shapes of each stage."""

    polynomials: PolynomialSize
    frame: FrameSize
    terms: int  # of a matrix-free filter; 0 for a dense one
    extrapolation: int


class Stages(eqx.Module):
    """The paper's frame, filter and extrapolation, for what the polynomials leave."""

    frame: FrameSystem
    filter: DenseSeries | MatrixFreeSeries
    extrapolation: Extrapolation | NoExtrapolation
    check: OscillationCheck
    watched: Bool[Array, ""]

    def __init__(self, method: HybridSettings, sampling: Sampling, layout: Layout, sizes: RepairedSizes):
        m, pieces, n = sampling.m, layout.pieces, highest_mode(method, sampling)
        ridge, in_band = jnp.asarray(method.ridge, m.dtype), passband(sampling, n)
        ridges = damped(_ridge_at(ridge, mode_numbers(sizes.frame.modes, m), m), sampling)
        self.frame = frame_system(sampling, sampling.weights * in_band, n, ridges, sizes.frame)

        delta = default_delta(m) if method.delta is None else method.delta
        degree = _LOCAL_DEGREE if method.extrapolation_degree is None else method.extrapolation_degree
        self.extrapolation = extrapolation(
            layout, delta, degree, sizes.extrapolation, local=True, smooth=True
        )

        filters = adapt(
            pieces, self.extrapolation.places, m, method.alpha, method.kappa, smooth=True, capped=True
        )
        self.filter = filtered_series(filters, n, sizes.terms)
        self.check = OscillationCheck(sampling, pieces, self.frame.used, in_band)
        # With shrinkage the settings were chosen from the samples, and without α nothing is filtered.
        self.watched = (jnp.asarray(method.alpha) > 0).any() & (method.shrinkage is None)

    @property
    def status(self) -> Int[Array, ""]:
        """What is known to be amiss before any samples are seen."""
        return self.frame.status | self.filter.status | self.extrapolation.status

    def fitted(
        self,
        samples: Complex[Array, "*batch n"],
        remainder: Complex[Array, "*batch n"],
        gains: Float[Array, " modes"] | None = None,
    ) -> Fit:
        """The values of the samples' remainder, with any `gains` on its modes."""
        fourier = self.frame.solve(remainder)
        misfit, status = self.frame.assess(remainder, fourier)
        if gains is not None:
            fourier = scale_rows(fourier, gains)
            misfit, _ = self.frame.assess(remainder, fourier)
        status |= self.watched * self.check(samples, fourier, misfit, damped=gains is not None)
        return Fit(self.extrapolation(self.filter(fourier)), misfit, status)

    def is_dense(self, sampling: Sampling) -> bool:
        """Whether they can be multiplied out. The matrices count on real functions, and so on no carrier."""
        return (
            isinstance(self.frame, DenseFrame)
            and isinstance(self.filter, DenseSeries)
            and sampling.carrier is None
        )

    def multiplied_out(
        self,
        projector: Complex[Array, "n k"],
        transforms: Complex[Array, "k n"],
        polynomials: Complex[Array, "k p"],
        gains: Float[Array, " modes"],
        sampling: Sampling,
        layout: Layout,
    ) -> LinearMap:
        """With polynomials of these transforms and values, whose factors `projector` makes of the samples."""
        assert isinstance(self.frame, DenseFrame)
        phi = polynomials - self.fitted(transforms, transforms, gains).values
        functions = Functions(Coordinates.of(projector, sampling), layout.present(phi))
        inverse = scale_rows(self.frame.inverse(), gains)
        modes = Modes.of(
            inverse, self.filter.filters, lambda v: layout.present(self.extrapolation(v)), sampling
        )
        return SumOfTerms((functions, modes), sampling.kept)


class RepairedHybrid(Operator):
    """Polynomials up to a degree, then all that they leave through the paper's stages."""

    polynomials: PolynomialFit
    stages: Stages
    points: Points
    smooth_variant: ClassVar[str] = "repaired"

    def __init__(self, method: HybridSettings, sampling: Sampling, layout: Layout, sizes: RepairedSizes):
        in_band = passband(sampling, highest_mode(method, sampling))
        weights, most_trust = polynomial_weights(sampling, in_band, method.ridge)
        shrinkage = None if method.shrinkage is None else method.shrinkage * jax.lax.rsqrt(most_trust)
        self.polynomials = PolynomialFit(
            sampling,
            weights,
            layout.pieces,
            sizes.polynomials,
            method.degree,
            method.max_degree,
            Features.of(method.features, sampling.m),
            shrinkage,
        )
        self.stages, self.points = Stages(method, sampling, layout, sizes), layout.points

    def __call__(self, samples: Complex[Array, "*batch n"]) -> Fit:
        legendre = self.polynomials.solve(samples)
        rest = self.stages.fitted(samples, samples - legendre @ self.polynomials.transforms)
        return rest._replace(values=self.polynomials.basis.evaluate(legendre, self.points) + rest.values)

    @property
    def status(self) -> Int[Array, ""]:
        return self.polynomials.status | self.stages.status

    def for_plan(self, sampling: Sampling, layout: Layout) -> LinearMap:
        if not self.stages.is_dense(sampling):
            return super().for_plan(sampling, layout)
        fit, whole = self.polynomials, jnp.ones_like(self.stages.frame.used)
        orthonormal = solve(fit.triangle, jnp.eye(len(fit.triangle), dtype=fit.triangle.dtype), "upper")
        values = fit.basis.evaluate(orthonormal, self.points)
        return self.stages.multiplied_out(
            fit.projector, orthonormal @ fit.transforms, values, whole, sampling, layout
        )

    @staticmethod
    def sizes(method: HybridSettings, extent: Extent) -> RepairedSizes:
        """The shapes for these settings."""
        modes = most_modes(extent, method.modes, int(usual_modes(extent.reach)))
        share = MODE_SHARE if method.modes is None else extent.share(modes)
        highest = highest_degree(method.delta, method.extrapolation_degree, _LOCAL_DEGREE)
        return RepairedSizes(
            PolynomialSize.of(extent, method.degree, method.max_degree),
            FrameSize.of(extent, modes, fits_all=False),
            series_terms(method.alpha, share) * extent.too_large(place_count(extent, highest), modes),
            highest,
        )

    @staticmethod
    def fixed_degree(m: np.ndarray, delta: np.ndarray) -> int | None:
        """The default M does not depend on δ, so it can stay a default while δ is tuned."""
        return None


def highest_mode(method: HybridSettings, sampling: Sampling) -> Float[Array, ""]:
    """The frame's n."""
    return (
        usual_modes(sampling.reach) if method.modes is None else jnp.asarray(method.modes, sampling.m.dtype)
    )


def _ridge_at(
    ridge: Float[Array, "..."], frequencies: Float[Array, " n"], m: Float[Array, ""]
) -> Float[Array, " n"]:
    """A ridge, or a profile of ridges, at these frequencies."""
    if ridge.ndim == 0:
        return jnp.broadcast_to(ridge, frequencies.shape)
    return profile_at(jnp.maximum(ridge, epsilon(ridge) ** 2), frequencies, m)


def polynomial_weights(
    sampling: Sampling, in_band: Float[Array, " n"], ridge: Float[ArrayLike, "..."] | None
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """Inverse variances for the polynomial fit, and what they were divided by. The remainder is noise to it.

    A mode with ridge r is expected to be 1/r times the noise, so its samples count r²/(1 + r²).
    """
    ridge = jnp.asarray(ridge, in_band.dtype)
    squared = jnp.maximum(_ridge_at(ridge, sampling.frequencies, sampling.m), epsilon(ridge)) ** 2
    trust = jnp.where(sampling.weights > 0, 1 - in_band + in_band * squared / (1 + squared), 0)
    most = jax.lax.stop_gradient(trust.max())
    return sampling.weights * trust / most, most
