"""Settings as unconstrained numbers, for an optimiser. An offset of 0 leaves a setting as it is."""

from collections.abc import Collection, Mapping
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.errors import InputError
from .._base.method import Method
from .._base.settings import replace, settings

_M = TypeVar("_M", bound=Method)
_REACH = 12.0  # the largest offset, which keeps every setting finite and δ below ½ in float32


def select(name: str, wanted: Collection[str] | None, known: Collection[str]) -> tuple[str, ...]:
    """The argument `name`, checked against the `known` parameters; all of them for None."""
    wanted = known if wanted is None else (wanted,) if isinstance(wanted, str) else wanted
    if unknown := [entry for entry in wanted if entry not in known]:
        raise InputError(f"`{name}` has {unknown[0]!r}, which this method lacks: choose from {list(known)}.")
    return tuple(entry for entry in known if entry in wanted)


def continuous(method: Method) -> tuple[str, ...]:
    """The settings of this method that have a gradient."""
    return tuple(name for name in method.tunable if settings(method).get(name) is not None)


def no_offsets(method: Method, names: Collection[str]) -> dict[str, Float[Array, "..."]]:
    """Zeros for those of `names` that are continuous settings."""
    return {name: jnp.zeros(np.shape(getattr(method, name))) for name in names if name in method.tunable}


def shifted(method: _M, offsets: Mapping[str, Float[Array, "..."]]) -> _M:
    """Multiply each setting by exp(offset). δ, which must stay below ½, moves along a sigmoid."""
    changes = {}
    for name, offset in offsets.items():
        value, factor = getattr(method, name), jnp.exp(jnp.clip(offset, -_REACH, _REACH))
        changes[name] = value * factor / (1 + 2 * value * (factor - 1) if name == "delta" else 1)
    return replace(method, **changes)
