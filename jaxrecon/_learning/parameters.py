"""Settings as unconstrained numbers, for an optimiser. An offset of 0 leaves a setting as it is."""

from collections.abc import Collection
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.errors import InputError
from .._base.method import Method
from .._base.settings import replace, settings

_M = TypeVar("_M", bound=eqx.Module)
Settings = dict[str, Any]
"""By name, with those of a method within another nested. A leading axis, if any, runs over candidates."""
NETWORK, FREQUENCIES = "network", "frequencies"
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


def trainable(method: Method) -> tuple[str, ...]:
    """Those, a network that has arrays to train, and any method within it that has something."""
    fields = settings(method)
    inner = [name for name, value in fields.items() if isinstance(value, Method) and trainable(value)]
    has_arrays = bool(jax.tree.leaves(_arrays(fields.get(NETWORK))))
    return (*[NETWORK] * has_arrays, *continuous(method), *inner)


def first_offsets(model: Any, names: Collection[str]) -> Settings:
    """Those that leave a model as it is, for the `names` that have any.

    A network's are its own arrays, so that an optimiser's weight decay does what it is meant to.
    """
    offsets = {}
    for name in names:
        value = getattr(model, name, None)
        if isinstance(value, Method):
            offsets[name] = first_offsets(value, trainable(value))
        elif name == NETWORK:
            offsets[name] = _arrays(value)
        elif value is not None and name in getattr(model, "tunable", [FREQUENCIES]):
            offsets[name] = jnp.zeros(np.shape(value))
    return offsets


def shifted(model: _M, offsets: Settings) -> _M:
    """Multiply each setting by exp(offset). δ, which must stay below ½, moves along a sigmoid."""
    changes = {}
    for name, offset in offsets.items():
        value = getattr(model, name)
        if isinstance(value, Method):
            changes[name] = shifted(value, offset)
        elif name == NETWORK:
            changes[name] = eqx.combine(offset, value)
        elif name == FREQUENCIES:
            changes[name] = (value + offset).astype(value.dtype)
        else:
            factor = jnp.exp(jnp.clip(offset, -_REACH, _REACH))
            changes[name] = value * factor / (1 + 2 * value * (factor - 1) if name == "delta" else 1)
    return replace(model, **changes)


def values_of(model: Any, like: Settings) -> Settings:
    """The model's settings that `like` names, as arrays alone."""

    def one(name: str, value: Any) -> Any:
        if isinstance(value, Method):
            return values_of(value, like[name])
        return _arrays(value) if name == NETWORK else value

    return {name: one(name, getattr(model, name)) for name in like}


def assigned(model: _M, values: Settings) -> _M:
    """The way back."""

    def one(name: str, old: Any) -> Any:
        if isinstance(old, Method):
            return assigned(old, values[name])
        return eqx.combine(values[name], old) if name == NETWORK else values[name]

    return replace(model, **{name: one(name, getattr(model, name)) for name in values})


def _arrays(network: Any) -> Any:
    return eqx.filter(network, eqx.is_inexact_array)
