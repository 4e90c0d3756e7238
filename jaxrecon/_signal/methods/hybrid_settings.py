"""The settings that every variant of the hybrid method reads."""

from typing import Literal

import equinox as eqx
from jaxtyping import ArrayLike, Float, Int

Variant = Literal["repaired", "published", "smoothed"]


class HybridSettings(eqx.Module):
    """`Hybrid` checks them, and says what they mean."""

    delta: Float[ArrayLike, "..."] | None
    alpha: Float[ArrayLike, "..."]
    kappa: Float[ArrayLike, "..."]
    modes: Int[ArrayLike, ""] | None
    degree: Int[ArrayLike, "..."] | None
    max_degree: Int[ArrayLike, ""] | None
    ridge: Float[ArrayLike, "..."] | None
    extrapolation_degree: Int[ArrayLike, ""] | None
    variant: Variant = eqx.field(static=True)
    features: Float[ArrayLike, "f 3"] | None
    shrinkage: Float[ArrayLike, ""] | None
    carrier: Float[ArrayLike, ""] | None
    trust: Float[ArrayLike, " n"] | None
    spread: Float[ArrayLike, ""] | None
    cycles: Float[ArrayLike, ""] | None
    decay: Float[ArrayLike, ""] | None
    noise: Float[ArrayLike, ""] | None
    size: Float[ArrayLike, ""] | None
    detail: Float[ArrayLike, "..."] | None
