"""Settings as unconstrained numbers, for an optimiser. An offset of 0 leaves a setting as it is."""

from collections.abc import Collection, Mapping
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._errors import InputError
from ._methods import Filter, Hybrid, Method, replace, settings
from ._pipeline import default_delta
from ._sizes import published_degree

_M = TypeVar("_M", bound=Method)
CONTINUOUS = ("delta", "alpha", "kappa", "ridge")
_REACH = 12.0  # the largest offset, which keeps every setting finite and δ below ½ in float32


def smooth_form(method: _M, m: np.ndarray) -> _M:
    """The method with no steps in δ, α and κ, and with no default that depends on them."""
    if isinstance(method, Hybrid) and method.delta is None:
        method = replace(method, delta=np.asarray(default_delta(m)))
    if not isinstance(method, Hybrid | Filter) or method.variant == "repaired":
        return method
    if isinstance(method, Hybrid) and method.extrapolation_degree is None:
        method = replace(method, extrapolation_degree=int(published_degree(m, np.asarray(method.delta))))
    return replace(method, variant="smoothed")


def select(name: str, wanted: Collection[str] | None, known: Collection[str]) -> tuple[str, ...]:
    """The argument `name`, checked against the `known` parameters; all of them for None."""
    wanted = known if wanted is None else (wanted,) if isinstance(wanted, str) else wanted
    if unknown := [entry for entry in wanted if entry not in known]:
        raise InputError(f"`{name}` has {unknown[0]!r}, which this method lacks: choose from {list(known)}.")
    return tuple(entry for entry in known if entry in wanted)


def continuous(method: Method) -> tuple[str, ...]:
    """The settings of this method that have a gradient."""
    return tuple(name for name in CONTINUOUS if settings(method).get(name) is not None)


def no_offsets(method: Method, names: Collection[str]) -> dict[str, Float[Array, "..."]]:
    """Zeros for those of `names` that are continuous settings."""
    return {name: jnp.zeros(np.shape(getattr(method, name))) for name in names if name in CONTINUOUS}


def shifted(method: _M, offsets: Mapping[str, Float[Array, "..."]]) -> _M:
    """Multiply each setting by exp(offset). δ, which must stay below ½, moves along a sigmoid."""
    changes = {}
    for name, offset in offsets.items():
        value, factor = getattr(method, name), jnp.exp(jnp.clip(offset, -_REACH, _REACH))
        changes[name] = value * factor / (1 + 2 * value * (factor - 1) if name == "delta" else 1)
    return replace(method, **changes)
