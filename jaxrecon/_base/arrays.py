"""The caller's numbers as arrays, with errors that name the argument."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .errors import InputError

Numbers = ArrayLike | Sequence[Any]
"""An array, or anything that `numpy.asarray` turns into one."""


def as_array(name: str, value: Any, *, complex_ok: bool = False) -> Array | np.ndarray:
    """`value` as a numeric array; it stays on the host, and so visible, unless it is JAX's."""
    try:
        traced = isinstance(value, list | tuple) and any(
            isinstance(v, jax.Array) for v in jax.tree.leaves(value)
        )
        array = value if isinstance(value, jax.Array) else (jnp if traced else np).asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be an array of numbers with rows of equal length.") from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise InputError(
            f"`{name}` must hold numbers, not {array.dtype}: convert it with numpy.asarray(…, float)."
        )
    if any(map(np.ma.is_masked, value if isinstance(value, list | tuple) else [value])):
        raise InputError(f"`{name}` has masked entries: fill them, and drop samples with weights of 0.")
    if jnp.iscomplexobj(array) and not complex_ok:
        raise InputError(f"`{name}` must be real, not complex: check the order of the arguments.")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())


def precision(*arrays: Array | np.ndarray | None) -> np.dtype:
    """The real type of the highest precision among these that JAX allows."""
    bits = [jnp.finfo(a.dtype).bits for a in arrays if a is not None and jnp.issubdtype(a.dtype, jnp.inexact)]
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if max(bits, default=64) >= 64 else np.float32))


def as_samples(samples: Numbers, count: int) -> Array | np.ndarray:
    """`samples` as an array whose last axis has `count` entries."""
    y = as_array("samples", samples, complex_ok=True)
    if y.shape[-1:] != (count,):
        hint = "transpose it" if count in y.shape else "give one sample per frequency"
        raise InputError(
            f"`samples` has shape {y.shape}, but its last axis must match the {count} frequencies: {hint}."
        )
    if y.size == 0:
        raise InputError(f"`samples` has shape {y.shape}, an empty batch: give at least one row of samples.")
    return y


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """`value`, checked."""
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"`{name}` is {value!r}: give a whole number {span}.")
    return int(value)


def first_entry(name: str, array: np.ndarray, bad: np.ndarray) -> str:
    """A sentence that names the first bad entry, if there is one."""
    if not bad.any():
        return ""
    index = tuple(
        np.minimum(np.argwhere(bad)[0][-array.ndim :], np.subtract(array.shape, 1))
    )  # it may broadcast
    return f"{name}[{', '.join(map(str, index))}] is {array[index]}. "
