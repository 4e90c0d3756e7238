"""`PiecewisePolynomial`: the hybrid's first step on its own."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Int

from ..._base.arrays import Numbers
from ..._base.linalg import solve
from ..._base.settings import counts
from ..problem.extent import Extent
from ..problem.layout import Layout, Points
from ..problem.sampling import Sampling
from ..stages.features import Features
from ..stages.polynomial import MAX_DEGREE, PolynomialFit, PolynomialSize
from .base import Fit, FixedMethod, Operator
from .matrices import Coordinates, Functions, LinearMap, SumOfTerms


class PiecewisePolynomial(FixedMethod):
    """Generalized sampling: one polynomial per piece, fitted to the samples by least squares.

    The fastest method, and the best in noise if each piece is well described by a low degree.

    Args:
        degree: one number, or one per piece. By default as high as is stable, up to 24.
    """

    degree: Int[ArrayLike, "..."] | None
    per_piece: ClassVar[tuple[str, ...]] = ("degree",)

    def __init__(self, degree: Numbers | None = None):
        self.degree = counts("degree", degree, -1, MAX_DEGREE)

    def sizes(self, extent: Extent) -> PolynomialSize:
        return PolynomialSize.of(extent, self.degree, None)

    def operator(self, sampling: Sampling, layout: Layout, sizes: PolynomialSize) -> Operator:
        fit = PolynomialFit(
            sampling, sampling.weights, layout.pieces, sizes, self.degree, None, Features.of(None, sampling.m)
        )
        return Polynomials(fit, layout.points)


class Polynomials(Operator):
    """The fit, evaluated at the points."""

    fit: PolynomialFit
    points: Points

    def __call__(self, samples: Complex[Array, "*batch n"]) -> Fit:
        coefficients = self.fit.solve(samples)
        values = self.fit.basis.evaluate(coefficients, self.points)
        return Fit(values, misfit=samples - coefficients @ self.fit.transforms)

    @property
    def status(self) -> Int[Array, ""]:
        return self.fit.status

    def for_plan(self, sampling: Sampling, layout: Layout) -> LinearMap:
        # With the Legendre coefficients as coordinates, the functions are real.
        z = Coordinates.of(solve(self.fit.triangle, self.fit.projector, "upper"), sampling)
        phi = self.fit.basis.evaluate(jnp.eye(len(self.fit.triangle), dtype=sampling.m.dtype), self.points)
        return SumOfTerms((Functions(z, layout.present(phi)),), sampling.kept)
