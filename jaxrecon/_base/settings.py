"""The settings of a method: checked as it is built, and read or changed afterwards."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .arrays import Numbers, as_array, whole_number
from .errors import InputError
from .tracing import concrete


@jax.tree_util.register_static
class Count(int):
    """A whole number that is part of a pytree's structure, so `jit` and `grad` leave it alone."""


@jax.tree_util.register_static
class End(float):
    """A share of exactly 0 or 1, which is part of a pytree's structure, so checkpoints gain no leaf."""


def reals(
    name: str, value: Numbers, below: float = math.inf, signed: bool = False
) -> Float[ArrayLike, "..."]:
    """A setting as an array, so that it is traced and differentiated; checked if it is known."""
    array = as_array(name, value)
    array = array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    known = concrete(array)
    if signed and known is not None and not np.isfinite(known).all():
        raise InputError(f"`{name}` is {known}: it must be finite.")
    if not signed and known is not None and not ((known >= 0) & (known < below)).all():
        bound = "finite" if below == math.inf else f"below {below} (it is a fraction of the domain)"
        raise InputError(f"`{name}` is {known}: it must be {bound}, and not negative.")
    # Equinox reads a checkpoint of any precision into NumPy's scalars, but not into its arrays.
    return array[()] if isinstance(array, np.ndarray) else array


def share(name: str, value: Numbers) -> Float[ArrayLike, "..."]:
    """A setting from 0 to 1: static if it is one of the two as a plain number, else an array."""
    array = as_array(name, value)
    known = concrete(array)
    if known is not None and not ((known >= 0) & (known <= 1)).all():
        raise InputError(f"`{name}` is {known}: give a number from 0 to 1.")
    is_end = isinstance(array, np.ndarray) and array.ndim == 0 and array in (0, 1)
    return End(array) if is_end else reals(name, array)


def is_share(value: Float[ArrayLike, ""]) -> Bool[Array, ""]:
    """The same check, for a value that was not known."""
    return (jnp.asarray(value) >= 0) & (jnp.asarray(value) <= 1)


def counts(
    name: str, value: Numbers | None, least: int, most: float = math.inf
) -> Int[ArrayLike, "..."] | None:
    """A whole-number setting: static if it is one plain number, else an array."""
    if value is None:
        return None
    array = as_array(name, value)
    known = concrete(array)
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise InputError(f"`{name}` is {value}: give a whole number.")
    if known is not None and known.size:
        whole_number(name, int(known.min()), least, most)
        whole_number(name, int(known.max()), least, most)
    return Count(array) if isinstance(array, np.ndarray) and array.ndim == 0 else array


def settings(method: eqx.Module) -> dict[str, Any]:
    """The method's fields, which are also the arguments that build it again."""
    return {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}


def replace(method: Any, /, **changes: Any) -> Any:
    """A copy of a method with some settings changed."""
    return type(method)(**settings(method) | changes)


def holds_network(method: eqx.Module) -> bool:
    """Whether a setting is code of the caller's."""
    return any(callable(value) for value in settings(method).values())


class Packed(eqx.Module):
    """A pytree that `jax.jit` takes, though it holds functions and flags, as an Equinox network does."""

    arrays: list[Any]
    rest: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, tree: Any):
        leaves, self.structure = jax.tree.flatten(tree)
        self.arrays, rest = eqx.partition(leaves, eqx.is_array)
        self.rest = tuple(rest)

    def unpacked(self) -> Any:
        """The pytree."""
        return self.structure.unflatten(eqx.combine(self.arrays, list(self.rest)))


def with_traced_counts(method: Any) -> Any:
    """The method with its `Count`s as arrays, so that their values cause no compilation."""
    return jax.tree.map(
        lambda leaf: np.asarray(int(leaf)) if isinstance(leaf, Count) else leaf,
        method,
        is_leaf=lambda leaf: isinstance(leaf, Count),
    )
