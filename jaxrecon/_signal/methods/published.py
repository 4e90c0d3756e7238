"""Song and Xia's hybrid method to the letter (arXiv 2601.16124): frame, filter, extrapolation."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._base.errors import InputError
from ..._base.numerics import scale_rows
from ..._base.tracing import concrete
from ..problem.extent import Extent
from ..problem.layout import Layout
from ..problem.sampling import Sampling
from ..stages.extrapolation import (
    Extrapolation,
    NoExtrapolation,
    default_delta,
    extrapolation,
    highest_degree,
    place_count,
)
from ..stages.filter import PointFilters, adapt
from ..stages.frame import DenseFrame, FrameSize, most_modes, stable_modes, usual_modes
from ..stages.polynomial import MAX_DEGREE
from ..stages.series import filter_samples
from .base import Fit, Operator
from .hybrid_settings import HybridSettings
from .matrices import Coordinates, LinearMap, OneMatrix

_MOST_ENTRIES = 1 << 28  # of the filters, one for each sample and point
_TRACED_DELTA = 1 / 20  # what shapes allow for if δ is hidden by `jit`: twice the paper's


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PublishedSizes:
    """Bounds on n and on M."""

    frame: FrameSize
    extrapolation: int


class PublishedHybrid(Operator):
    """The paper's sections 3 and 4."""

    frame: DenseFrame
    inverse: Float[Array, "n modes"]
    filters: PointFilters
    extrapolation: Extrapolation | NoExtrapolation
    frequencies: Float[Array, " n"]
    smooth: ClassVar[bool] = False
    smooth_variant: ClassVar[str] = "smoothed"

    def __init__(self, method: HybridSettings, sampling: Sampling, layout: Layout, sizes: PublishedSizes):
        m, self.frequencies = sampling.m, sampling.frequencies

        # 1. The frame: Ω⁺, for the modes |l| ≤ n.
        n = _modes(method, sampling)
        self.frame = DenseFrame(sampling, sampling.weights, n, sizes.frame.no_ridge(sampling))
        self.inverse = self.frame.inverse()

        # 3. The extrapolation, of degree M. It comes first here as it says where the filter is needed.
        delta = jnp.asarray(default_delta(m) if method.delta is None else method.delta, m.dtype)
        degree = _degree(m, delta) if method.extrapolation_degree is None else method.extrapolation_degree
        self.extrapolation = extrapolation(
            layout, delta, degree, sizes.extrapolation, local=False, smooth=self.smooth
        )

        # 2. The filter of each such place: γ² = α d m and p = κ d m (equation 3.5).
        places = self.extrapolation.places
        self.filters = adapt(
            layout.pieces, places, m, method.alpha, method.kappa, smooth=self.smooth, capped=False
        )

    def values(self, samples: Complex[Array, "*batch n"]) -> Complex[Array, "*batch p"]:
        """f_hybrid at the points."""
        # Equation 3.4: f_filter(x) = Σ_l (Ω⁺ σ_x y)_l exp(2πilx).
        filtered = filter_samples(self.filters, samples, self.frequencies, self.inverse)
        # Equation 4.2: within δ of an edge, the polynomial that fits f_filter further inside.
        return self.extrapolation(filtered)

    def __call__(self, samples: Complex[Array, "*batch n"]) -> Fit:
        return Fit(self.values(samples), *self.frame.assess(samples, self.frame.solve(samples)))

    @property
    def status(self) -> Int[Array, ""]:
        return self.frame.status | self.frame.stability() | self.extrapolation.status

    def for_plan(self, sampling: Sampling, layout: Layout) -> LinearMap:
        responses = self.values(jnp.eye(len(self.frequencies), dtype=sampling.scale.dtype))
        return OneMatrix(Coordinates.of(scale_rows(responses, layout.inside), sampling), sampling.kept)

    @staticmethod
    def sizes(method: HybridSettings, extent: Extent) -> PublishedSizes:
        """The shapes for these settings."""
        modes = most_modes(extent, method.modes, int(usual_modes(extent.reach)))
        delta = concrete(0.25 / extent.likely_m if method.delta is None else method.delta)
        delta = np.asarray(_TRACED_DELTA) if delta is None else np.nan_to_num(delta).clip(0, 0.5)
        highest = highest_degree(
            method.delta, method.extrapolation_degree, int(_degree(extent.likely_m, delta))
        )
        entries = extent.samples * max(place_count(extent, highest), 2 * modes + 1)
        if extent.matrix_free or entries > _MOST_ENTRIES or highest > MAX_DEGREE:
            raise InputError(
                "The published method filters the samples anew for each point, so it has no matrix-free "
                "path and no room for a problem of this size: use Hybrid(), or fewer samples and points."
            )
        return PublishedSizes(FrameSize(modes), highest)

    @staticmethod
    def fixed_degree(m: np.ndarray, delta: np.ndarray) -> int | None:
        """The M to hold on to while δ is tuned."""
        return int(_degree(m, delta))


class SmoothedHybrid(PublishedHybrid):
    """The same with the steps in the filter's order, and at δ, made smooth."""

    smooth: ClassVar[bool] = True


def _modes(method: HybridSettings, sampling: Sampling) -> Float[Array, ""]:
    """n: by default 0.6 m, or as many as are stable if that is fewer."""
    if method.modes is None:
        return jnp.clip(stable_modes(sampling), 0, usual_modes(sampling.reach))
    return jnp.asarray(method.modes, sampling.m.dtype)


def _degree(m: Any, delta: Any) -> Any:
    """M = 4 + mδ, rounded down; the nudge keeps 120 · (1/40) from becoming 2."""
    return (4 + m * delta.max() + 1e-4).astype(int)
