"""`Filter`: the hybrid with no polynomials and no extrapolation."""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ..._base.arrays import Numbers
from ..._base.settings import counts, reals, replace
from ..problem.extent import Extent
from ..problem.layout import Layout
from ..problem.sampling import Sampling
from ..stages.filter import ALPHA, KAPPA
from ..stages.frame import FrameSize, most_modes
from ..stages.series import series_terms
from .base import FixedMethod, Operator
from .frame import FilteredFrame, SeriesSize
from .hybrid import READINGS, Hybrid, checked_variant
from .hybrid_settings import Variant


class Filter(FixedMethod):
    """Stages 1 and 2: the frame, filtered point by point. Accurate only away from the edges.

    The arguments are those of `Hybrid`, and `modes` is that of `Frame`.
    """

    alpha: Float[ArrayLike, "..."]
    kappa: Float[ArrayLike, "..."]
    modes: Int[ArrayLike, ""] | None
    variant: Variant = eqx.field(static=True)
    per_piece: ClassVar[tuple[str, ...]] = ("alpha", "kappa")
    tunable: ClassVar[tuple[str, ...]] = ("alpha", "kappa")

    def __init__(
        self,
        alpha: Numbers = ALPHA,
        kappa: Numbers = KAPPA,
        *,
        modes: int | None = None,
        variant: Variant = "repaired",
    ):
        self.alpha, self.kappa = reals("alpha", alpha), reals("kappa", kappa)
        self.modes, self.variant = counts("modes", modes, 0), checked_variant(variant)

    @classmethod
    def published(
        cls, modes: int | None = None, *, alpha: Numbers = 1.0, kappa: Numbers = 1 / 15
    ) -> "Filter":
        """The paper's filter reconstruction, to the letter. See `Hybrid.published`."""
        return cls(alpha, kappa, modes=modes, variant="published")

    def sizes(self, extent: Extent) -> Any:
        return self._reading().sizes(extent)

    def operator(self, sampling: Sampling, layout: Layout, sizes: Any) -> Operator:
        return self._reading().operator(sampling, layout, sizes)

    def smooth_form(self, m: np.ndarray) -> Self:
        return replace(self, variant=READINGS[self.variant].smooth_variant)

    def _reading(self) -> "_RepairedFilter | Hybrid":
        """The paper's filter is its hybrid with δ = 0."""
        if self.variant == "repaired":
            return _RepairedFilter(self)
        return Hybrid(0.0, self.alpha, self.kappa, modes=self.modes, variant=self.variant)


class _RepairedFilter(NamedTuple):
    method: Filter

    def sizes(self, extent: Extent) -> SeriesSize:
        frame = FrameSize.of(extent, most_modes(extent, self.method.modes, extent.reach), fits_all=True)
        matrix_free = extent.too_large(extent.points, frame.modes)
        return SeriesSize(frame, series_terms(self.method.alpha, extent.share(frame.modes)) * matrix_free)

    def operator(self, sampling: Sampling, layout: Layout, sizes: SeriesSize) -> Operator:
        return FilteredFrame(sampling, layout, sizes, self.method.modes, self.method.alpha, self.method.kappa)
