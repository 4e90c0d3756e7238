"""`Hybrid`, as the caller sees it. `published` and `repaired` hold what it computes."""

from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._base.arrays import Numbers
from ..._base.errors import InputError
from ..._base.settings import counts, reals, replace
from ..._base.tracing import concrete
from ..problem.extent import Extent
from ..problem.layout import Layout
from ..problem.sampling import Sampling
from ..stages.extrapolation import default_delta
from ..stages.filter import ALPHA, KAPPA
from ..stages.polynomial import DEFAULT_DEGREE, MAX_DEGREE
from .base import FixedMethod, Operator
from .hybrid_settings import HybridSettings, Variant
from .published import PublishedHybrid, SmoothedHybrid
from .repaired import RepairedHybrid

READINGS = {"repaired": RepairedHybrid, "published": PublishedHybrid, "smoothed": SmoothedHybrid}
"""The operator of each variant."""


def checked_variant(variant: Variant) -> Variant:
    """`variant`, if there is such a one."""
    if variant not in tuple(READINGS):
        raise InputError(f"`variant` is {variant!r}: choose one of {', '.join(READINGS)}.")
    return variant


class Hybrid(HybridSettings, FixedMethod):
    """Song and Xia's hybrid method (arXiv 2601.16124), repaired so that it converges.

    Piecewise polynomials take the jumps out. The remainder goes through the frame, the adaptive
    filter and stable extrapolation, and the two parts are added. The result is linear in the
    samples. `delta`, `alpha`, `kappa` and `degree` are one number, or one per piece from the left.

    Args:
        delta: δ, the distance from an edge within which values are extrapolated, as a fraction
            of the domain. By default 1/(4m), where m is the highest frequency in cycles per domain.
            Narrow pieces use less, and 0 turns extrapolation off.
        alpha: α. At distance d from an edge the filter has γ² = α d m. 0 turns it off.
        kappa: κ. The filter's order is κ d m, so it cuts off near √(2κ/α) m.
        modes: n, for the remainder's modes |l| ≤ n. By default 0.6 m.
        degree: of the polynomials; -1 for none. By default as high as is stable, up to
            `max_degree`.
        max_degree: by default 24. A lower one lets less noise through.
        ridge: the ratio of noise to remainder that is expected in a mode. It damps the frame,
            and makes the polynomials rely on the frequencies above `modes`. An array of B values
            is a profile, with entry b at frequency m ((b + ½)/B)².
        extrapolation_degree: M. By default 3; in the paper, 4 + mδ.
        variant: "repaired"; "published", see `Hybrid.published`; or "smoothed", the published
            method with its steps in the order and at δ made smooth, as `tune` returns it.
        features: blurred point masses, steps and kinks, which are fitted beside the polynomials. Each
            row is (place, σ², order): the place and the Gaussian blur σ as fractions of the domain,
            and order 0 for a mass, 1 for a step, 2 for a kink, or -1 for a row that is not used.
        shrinkage: the noise of a sample over the size to expect of the signal. It damps the
            polynomials and features that the samples leave open. By default none are damped.
        carrier: the frequency, in cycles per domain, of a wave that multiplies the whole signal.
            All else, m included, then counts frequencies from there.
        trust: a factor on each sample's weight; 0 sets the sample aside.

    >>> float(Hybrid(delta=0.01).delta)
    0.01
    """

    per_piece: ClassVar[tuple[str, ...]] = ("delta", "alpha", "kappa", "degree")
    tunable: ClassVar[tuple[str, ...]] = ("delta", "alpha", "kappa", "ridge")

    def __init__(
        self,
        delta: Numbers | None = None,
        alpha: Numbers = ALPHA,
        kappa: Numbers = KAPPA,
        *,
        modes: Int[ArrayLike, ""] | None = None,
        degree: Numbers | None = None,
        max_degree: int | None = None,
        ridge: Numbers | None = None,
        extrapolation_degree: int | None = None,
        variant: Variant = "repaired",
        features: Numbers | None = None,
        shrinkage: Numbers | None = None,
        carrier: Numbers | None = None,
        trust: Numbers | None = None,
    ):
        self.variant = checked_variant(variant)
        repairs = degree, max_degree, ridge, features, shrinkage, carrier, trust
        if variant != "repaired" and any(setting is not None for setting in repairs):
            raise InputError(
                "The published method has no `degree`, `ridge`, `features`, `shrinkage`, `carrier` or "
                "`trust`: leave them out, or use Hybrid()."
            )
        if degree is not None and max_degree is not None:
            raise InputError("`degree` leaves nothing for `max_degree` to limit: give only one of them.")
        if variant == "repaired" and degree is None and max_degree is None:
            max_degree = DEFAULT_DEGREE
        self.max_degree = counts("max_degree", max_degree, 0, MAX_DEGREE)
        self.delta = None if delta is None else reals("delta", delta, below=0.5)
        self.alpha, self.kappa = reals("alpha", alpha), reals("kappa", kappa)
        self.modes, self.degree = counts("modes", modes, 0), counts("degree", degree, -1, MAX_DEGREE)
        self.ridge = reals("ridge", 0.1 if ridge is None else ridge) if variant == "repaired" else None
        self.extrapolation_degree = counts("extrapolation_degree", extrapolation_degree, 0, MAX_DEGREE)
        self.features = None if features is None else _checked_features(features)
        self.shrinkage = None if shrinkage is None else reals("shrinkage", shrinkage)
        self.carrier = None if carrier is None else reals("carrier", carrier, signed=True)
        self.trust = None if trust is None else reals("trust", trust)

    @classmethod
    def published(
        cls,
        modes: int | None = None,
        *,
        delta: Numbers = 1 / 40,
        alpha: Numbers = 1.0,
        kappa: Numbers = 1 / 15,
    ) -> "Hybrid":
        """The paper to the letter. With these constants it does not converge: see docs/method.md.

        The paper takes `modes` = 0.6 m for jittered frequencies and 2 m^0.6 for log ones. The
        default is 0.6 m, or as many as are stable if that is fewer.
        """
        return cls(delta, alpha, kappa, modes=modes, variant="published")

    def allows(self, name: str, shape: tuple[int, ...], pieces: int | None) -> bool:
        is_list = name in ("ridge", "trust") and len(shape) == 1 and 0 not in shape
        is_table = name == "features" and len(shape) == 2
        return is_list or is_table or super().allows(name, shape, pieces)

    def sizes(self, extent: Extent) -> Any:
        return READINGS[self.variant].sizes(self, extent)

    def adjusted(self, sampling: Sampling) -> Sampling:
        if self.trust is not None and np.shape(self.trust) != sampling.scale.shape:
            raise InputError(
                f"`method.trust` has shape {np.shape(self.trust)}: give one number for each of the "
                f"{len(sampling.scale)} frequencies."
            )
        plain = self.trust is None and self.carrier is None
        return sampling if plain else sampling.adjusted(self.trust, self.carrier)

    def doubts(self, sampling: Sampling) -> Int[Array, ""]:
        # With shrinkage it is set up for what the band lacks.
        return sampling.gaps * (self.shrinkage is None)

    def operator(self, sampling: Sampling, layout: Layout, sizes: Any) -> Operator:
        return READINGS[self.variant](self, sampling, layout, sizes)

    def smooth_form(self, m: np.ndarray) -> Self:
        reading = READINGS[self.variant]
        delta = np.asarray(default_delta(m) if self.delta is None else self.delta)
        degree = (
            reading.fixed_degree(m, delta) if self.extrapolation_degree is None else self.extrapolation_degree
        )
        return replace(self, delta=delta, extrapolation_degree=degree, variant=reading.smooth_variant)


def _checked_features(features: Numbers) -> Float[ArrayLike, "*batch f 3"]:
    rows = reals("features", features, signed=True)
    if np.ndim(rows) < 2 or np.shape(rows)[-1] != 3:
        raise InputError(f"`features` has shape {np.shape(rows)}: give rows of (place, σ², order).")
    known = concrete(rows)
    if (
        known is not None
        and not (
            np.isin(known[..., 2], (-1, 0, 1, 2)) & (abs(known[..., 0] - 0.5) <= 0.5) & (known[..., 1] >= 0)
        ).all()
    ):
        raise InputError(
            f"`features` is {known}: give places from 0 to 1, σ² ≥ 0, and orders of 0, 1, 2 or -1."
        )
    return rows
