"""`Hybrid`, as the caller sees it. `published`, `repaired` and `posterior` hold what it computes."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._base.arrays import Numbers
from ..._base.errors import InputError
from ..._base.method import Method
from ..._base.settings import End, counts, reals, replace
from ..._base.status import Status, flag
from ..._base.tracing import concrete
from ..problem.extent import Extent
from ..problem.layout import Layout
from ..problem.sampling import Sampling
from ..stages.extrapolation import default_delta
from ..stages.filter import ALPHA, KAPPA
from ..stages.polynomial import DEFAULT_DEGREE, MAX_DEGREE
from ..stages.prior import CYCLES, DECAY, SPREAD
from .base import FixedMethod, Operator, Result, Signal
from .hybrid_settings import HybridSettings, Variant
from .posterior import Posterior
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
    filter and stable extrapolation, and the two parts are added. `delta`, `alpha`, `kappa` and
    `degree` are one number, or one per piece from the left.

    By default it gauges each signal's noise. A Gaussian prior then damps the polynomials that the samples
    leave open, and only a remainder that stands above the noise is kept. With a `noise`, a `degree` or a
    `shrinkage` it gauges nothing, and is linear in the samples.

    Args:
        delta: δ, the distance from an edge within which values are extrapolated, as a fraction
            of the domain. By default 1/(4m), where m is the highest frequency in cycles per domain.
            Narrow pieces use less, and 0 turns extrapolation off.
        alpha: α. At distance d from an edge the filter has γ² = α d m. 0 turns it off.
        kappa: κ. The filter's order is κ d m, so it cuts off near √(2κ/α) m.
        modes: n, for the remainder's modes |l| ≤ n. By default 0.6 m.
        degree: of the polynomials; -1 for none. By default as high as is stable, up to
            `max_degree`.
        max_degree: by default 24.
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
        spread: the size to expect of a piece's slope and curvature, over the signal's. By default 0.3.
        cycles: per domain, of the fastest wave to expect in a piece. By default 2. Where the noise is gauged,
            each signal may halve that, or multiply it by up to 8.
        decay: how fast the prior falls with the degrees that faster waves would need. By default 1.5.
        noise: the rms noise of a sample of weight 1, in the samples' units. 0 damps nothing, and is for
            clean samples.
        size: the rms to expect of the signal, which a `noise` above 0 needs. It may be off by a few times.
        detail: with `noise`, the rms to expect of each mode of the remainder, over `size`: one number, or
            a profile as for `ridge`. By default 0.001.

    >>> float(Hybrid(delta=0.01).delta)
    0.01
    """

    per_piece: ClassVar[tuple[str, ...]] = ("delta", "alpha", "kappa", "degree")
    tunable: ClassVar[tuple[str, ...]] = (
        "delta",
        "alpha",
        "kappa",
        "ridge",
        "spread",
        "cycles",
        "decay",
        "detail",
    )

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
        spread: Numbers | None = None,
        cycles: Numbers | None = None,
        decay: Numbers | None = None,
        noise: Numbers | None = None,
        size: Numbers | None = None,
        detail: Numbers | None = None,
    ):
        self.variant = checked_variant(variant)
        of_prior = {"spread": spread, "cycles": cycles, "decay": decay, "size": size, "detail": detail}
        repairs = degree, max_degree, ridge, features, shrinkage, carrier, trust, noise, *of_prior.values()
        if variant != "repaired" and any(setting is not None for setting in repairs):
            raise InputError(
                "The published method has no `degree`, `ridge`, `features`, `shrinkage`, `carrier`, `trust`, "
                "`noise` or prior: leave them out, or use Hybrid()."
            )
        if noise is None and (size is not None or detail is not None):
            raise InputError("`size` and `detail` are gauged together with the noise: give `noise` too.")
        if noise is None and degree is not None and any(value is not None for value in of_prior.values()):
            raise InputError(
                "With `degree` no noise is gauged, which the prior needs: give `max_degree`, or `noise`."
            )
        if shrinkage is not None and any(value is not None for value in (noise, *of_prior.values())):
            raise InputError(
                "`shrinkage` is a prior of its own: leave out `noise` and the other prior's settings."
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
        self.spread, self.cycles, self.decay, self.size, self.detail = (
            None if value is None else reals(name, value) for name, value in of_prior.items()
        )
        self.noise = None if noise is None else reals("noise", noise)
        if isinstance(self.noise, np.floating) and self.noise == 0:
            self.noise = End(0)  # which chooses another program, and so cannot be traced
        elif noise is not None and size is None:
            raise InputError(
                "The prior weighs `noise` against the signal: give its rough rms too, as `size`."
            )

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
        is_list = name in ("ridge", "trust", "detail") and len(shape) == 1 and 0 not in shape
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

    @property
    def gauges_noise(self) -> bool:
        """Whether each signal's noise is gauged, so that the method is not linear."""
        return (
            self.variant == "repaired"
            and self.noise is None
            and self.degree is None
            and self.shrinkage is None
        )

    @property
    def has_prior(self) -> bool:
        """Whether `spread`, `cycles` and `decay` have any effect."""
        return self.gauges_noise or not (self.noise is None or isinstance(self.noise, End))

    def linear(self, noise: Numbers | None = None, size: Numbers | None = None) -> Self:
        if noise is None and size is None:
            return replace(self, noise=0) if self.gauges_noise else self
        given = {"noise": noise, "size": size}
        return replace(self, **{name: value for name, value in given.items() if value is not None})

    def validity(self) -> Int[Array, ""]:
        sizes = jnp.array(jax.tree.leaves((self.noise, self.size)))
        return super().validity() | flag(Status.BAD_METHOD, ~(jnp.isfinite(sizes) & (sizes >= 0)).all())

    def operator(self, sampling: Sampling, layout: Layout, sizes: Any) -> Operator:
        return (Posterior if self.has_prior else READINGS[self.variant])(self, sampling, layout, sizes)

    def result(self, operator: Operator, signal: Signal, layout: Layout) -> Result:
        if not (isinstance(operator, Posterior) and self.gauges_noise):
            return super().result(operator, signal, layout)
        fit, gauges = operator.gauged(signal.samples)
        result = self.judged(fit._replace(status=fit.status | operator.status), signal, layout)
        return dataclasses.replace(result, method=operator.as_settings(gauges))

    def shown(self, used: dict[str, Array] | None, pieces: int | None) -> Method:
        if used is None:
            return self
        batch = used["noise"].shape

        def for_each(setting: Any) -> Any:
            xp = jnp if isinstance(setting, jax.Array) else np
            return xp.broadcast_to(setting, (*batch, *np.shape(setting))) if batch else setting

        # Not by the constructor, which would wait for the device in order to check them.
        return eqx.tree_at(
            lambda old: [getattr(old, name) for name in used],
            jax.tree.map(for_each, self),
            [*used.values()],
            is_leaf=lambda setting: setting is None,
        )

    def smooth_form(self, m: np.ndarray) -> Self:
        reading = READINGS[self.variant]
        delta = np.asarray(default_delta(m) if self.delta is None else self.delta)
        degree = (
            reading.fixed_degree(m, delta) if self.extrapolation_degree is None else self.extrapolation_degree
        )
        usual = {"spread": SPREAD, "cycles": CYCLES, "decay": DECAY} if self.has_prior else {}
        prior = {name: value for name, value in usual.items() if getattr(self, name) is None}
        return replace(
            self, delta=delta, extrapolation_degree=degree, variant=reading.smooth_variant, **prior
        )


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
