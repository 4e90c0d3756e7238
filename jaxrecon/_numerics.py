"""Small numerical tools that every stage uses."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int, PyTree, Shaped

_P = ParamSpec("_P")
_T = TypeVar("_T")


def pinned(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Trace `function` with full-precision matrix products, since GPUs default to TF32.

    Real and complex arrays mix freely here, whatever rule of promotion the caller has set.
    """

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapper


def concrete(value: Any) -> np.ndarray | None:
    """The value of an array, or None under a transformation that hides it."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def epsilon(like: Inexact[Array, "..."]) -> float:
    """The rounding unit of an array's precision."""
    return float(jnp.finfo(like.dtype).eps)


def power(z: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|z|², differentiable at zero, unlike `abs`."""
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def safe_sqrt(v: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with derivative 0 instead of infinity at zero."""
    return jnp.where(v > 0, jnp.sqrt(jnp.where(v > 0, v, 1)), 0)


def safe_divide(a: Inexact[ArrayLike, "..."], b: Float[Array, "..."]) -> Inexact[Array, "..."]:
    """a / b for positive b, and 0 where b vanishes."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 0)


def turn(cycles: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2πi cycles), with whole turns removed first to keep the digits."""
    angle = 2 * np.pi * (cycles - jnp.round(cycles))
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def smoothstep(t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Rise from 0 at t ≤ 0 to 1 at t ≥ 1, with two continuous derivatives."""
    t = jnp.clip(t, 0, 1)
    return t**3 * (10 + t * (6 * t - 15))


def softmin(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """(a⁻⁸ + b⁻⁸)^(-1/8): a smooth minimum of non-negative numbers, at most 9% too low."""
    share = safe_divide(a, a + b)
    return share * b / (share**8 + (1 - share) ** 8) ** 0.125


def scale_rows(rows: Inexact[Array, "*batch n"], factors: Inexact[Array, " n"]) -> Inexact[Array, "*batch n"]:
    """Multiply along the last axis, also where the caller forbids implicit rank promotion."""
    return rows * jnp.broadcast_to(factors, rows.shape)


def times_real(z: Inexact[Array, "*batch n"], matrix: Float[Array, "n k"]) -> Inexact[Array, "*batch k"]:
    """z @ matrix, at half the cost of promoting a real matrix to a complex one."""
    return on_parts(lambda parts: parts @ matrix, z)


def times(z: Inexact[Array, "*batch n"], matrix: Inexact[Array, "n k"]) -> Inexact[Array, "*batch k"]:
    """z @ matrix. XLA's complex products take a CPU nearly twice as long as the same in real ones."""
    if not jnp.iscomplexobj(matrix) or jax.default_backend() != "cpu":
        return z @ matrix
    return times_real(z, matrix.real) + 1j * times_real(z, matrix.imag)


def on_parts(linear: Callable[[Array], Array], z: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """Apply a real linear map of the last axis to the real and imaginary parts at once."""
    if not jnp.iscomplexobj(z):
        return linear(z)
    parts = linear(jnp.stack([z.real, z.imag]))
    return jax.lax.complex(parts[0], parts[1])


def pad_rows(array: Shaped[Array, "n *rest"], size: int) -> Shaped[Array, "size *rest"]:
    """Repeat the last row until there are `size`, so that padding is as valid as the data."""
    return jnp.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1), mode="edge")


def smallest_size(
    function: Callable[[int], _T], needed: Int[Array, ""], most: int, eighths: tuple[int, ...]
) -> _T:
    """`function(size)` for the smallest size that is enough: so many eighths of `most`, or all of it.

    Shapes must allow for the worst case under `jit`; this keeps the usual case from paying for it.
    """
    sizes = [most * share // 8 for share in eighths if most >= 96] + [most]
    index = sum(needed > size for size in sizes[:-1])
    return jax.lax.switch(index, [functools.partial(function, size) for size in sizes])


def each(function: Callable[[PyTree], PyTree], items: PyTree, batch: tuple[int, ...], width: int) -> PyTree:
    """`function` of each item in a batch, where one item's work takes about `width` numbers.

    A CPU takes them one by one, so that each stops as soon as it is done. A GPU takes many at once.
    """
    if not batch:
        return function(items)
    rows = jax.tree.map(lambda a: a.reshape(math.prod(batch), *a.shape[len(batch) :]), items)
    if jax.default_backend() == "cpu":
        results = jax.lax.map(function, rows)
    else:
        results = in_blocks(jax.vmap(function), rows, items_at_once(width))
    return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), results)


def items_at_once(width: int) -> int:
    """How many items, whose work takes about `width` numbers each, fit in memory together."""
    return max(1, (1 << 26) // width)


def block_rows(width: int) -> int:
    """How many rows of this width to work on at once: what fits a CPU's cache, or fills a GPU."""
    return max(1, (1 << 17 if jax.default_backend() == "cpu" else 1 << 23) // width)


def in_blocks(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """`function(rows)`, at most `size` rows at a time, traced once however many there are."""
    total = len(jax.tree.leaves(rows)[0])
    if total <= size:
        return function(rows)
    count = -(-total // size)
    size = -(-total // count)
    blocks = jax.tree.map(lambda a: pad_rows(a, count * size).reshape(count, size, *a.shape[1:]), rows)
    return jax.tree.map(
        lambda a: a.reshape(count * size, *a.shape[2:])[:total], jax.lax.map(function, blocks)
    )
