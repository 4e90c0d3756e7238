"""The frame alone, and the operator that it shares with `Filter`."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Int

from ..problem.extent import Extent
from ..problem.layout import Layout
from ..problem.sampling import Sampling
from ..stages.filter import adapt
from ..stages.frame import DenseFrame, FrameSize, FrameSystem, damped, frame_system, most_modes, passband
from ..stages.series import DenseSeries, MatrixFreeSeries, filtered_series
from .base import Fit, FixedMethod, Operator
from .matrices import LinearMap, Modes, SumOfTerms


class SignalFrame(FixedMethod, listed=False):
    """What `Frame` does with a signal."""

    modes: Int[ArrayLike, ""] | None
    uses_edges: ClassVar[bool] = False

    def sizes(self, extent: Extent) -> "SeriesSize":
        frame = FrameSize.of(extent, most_modes(extent, self.modes, extent.reach), fits_all=True)
        return SeriesSize(frame, terms=int(extent.too_large(extent.points, frame.modes)))

    def operator(self, sampling: Sampling, layout: Layout, sizes: "SeriesSize") -> Operator:
        return FilteredFrame(sampling, layout, sizes, self.modes, alpha=0.0, kappa=0.0)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SeriesSize:
    """The shapes of a `FilteredFrame`."""

    frame: FrameSize
    terms: int  # of a matrix-free sum; 0 for a dense one


class FilteredFrame(Operator):
    """Solve the frame, then filter its coefficients point by point."""

    frame: FrameSystem
    series: DenseSeries | MatrixFreeSeries
    stability: Int[Array, ""]

    def __init__(
        self,
        sampling: Sampling,
        layout: Layout,
        sizes: SeriesSize,
        modes: ArrayLike | None,
        alpha: ArrayLike,
        kappa: ArrayLike,
    ):
        """Without `modes`, all are fitted and the thinly sampled ones are damped."""
        weights, ridge = sampling.weights * passband(sampling, sampling.m), sizes.frame.no_ridge(sampling)
        if modes is None:
            n = sampling.reach
            self.frame = frame_system(sampling, weights, n, damped(ridge, sampling), sizes.frame)
            self.stability = jnp.int32(0)
        else:
            n = jnp.asarray(modes, sampling.m.dtype)
            self.frame = frame_system(sampling, weights, n, ridge, sizes.frame)
            self.stability = self.frame.stability()
        filters = adapt(layout.pieces, layout.points, sampling.m, alpha, kappa, smooth=True, capped=True)
        self.series = filtered_series(filters, n, sizes.terms)

    def __call__(self, samples: Complex[Array, "*batch n"]) -> Fit:
        coefficients = self.frame.solve(samples)
        return Fit(self.series(coefficients), *self.frame.assess(samples, coefficients))

    @property
    def status(self) -> Int[Array, ""]:
        return self.frame.status | self.stability | self.series.status

    def for_plan(self, sampling: Sampling, layout: Layout) -> LinearMap:
        if not (isinstance(self.frame, DenseFrame) and isinstance(self.series, DenseSeries)):
            return super().for_plan(sampling, layout)
        return SumOfTerms(
            (Modes.of(self.frame.inverse(), self.series.filters, layout.present, sampling),), sampling.kept
        )
