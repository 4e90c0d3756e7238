"""Work in batches and blocks that suit the device."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Int, PyTree, Shaped

from .tracing import on_cpu

_S = TypeVar("_S")
_T = TypeVar("_T")
_WORKING_NUMBERS = 1 << 26  # half a gigabyte in float64
_CPU_BLOCK, _GPU_BLOCK = 1 << 17, 1 << 23  # the numbers that fit a core's cache, and that fill a GPU


def pad_rows(array: Shaped[Array, "n *rest"], size: int) -> Shaped[Array, "size *rest"]:
    """Repeat the last row until there are `size`, so that padding is as valid as the data."""
    return jnp.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1), mode="edge")


def first_that_fits(
    function: Callable[[_S], _T], sizes: Sequence[_S], fits: Callable[[_S], Bool[Array, ""]]
) -> _T:
    """`function` of the first size that fits, or else of the last.

    Under `vmap` the size is chosen once for the whole batch, or every one of them would run. So each
    must also serve where an earlier one fits.
    """
    index = jnp.int32(len(sizes) - 1)
    for place, size in reversed(list(enumerate(sizes[:-1]))):
        index = jnp.where(fits(size), place, index)
    return jax.lax.switch(_largest_in_batch(index), [functools.partial(function, size) for size in sizes])


def quick_if(enough: Bool[Array, ""], quick: Callable[[], _T], general: Callable[[], _T]) -> _T:
    """`quick()` if that is enough, under `vmap` for the whole batch. `general()` must serve in any case."""
    return first_that_fits(lambda way: way(), [quick, general], lambda _: enough)


@custom_vmap
def _largest_in_batch(value: Int[Array, ""]) -> Int[Array, ""]:
    return value


_largest_in_batch.def_vmap(lambda size, batched, values: (_largest_in_batch(values.max()), False))


def each(
    function: Callable[[PyTree], PyTree],
    items: PyTree,
    batch: tuple[int, ...],
    width: int,
    together: bool = False,
) -> PyTree:
    """`function` of each item in a batch, where one item's work takes about `width` numbers.

    A CPU takes them one by one, so that each stops as soon as it is done. A GPU takes many at once, and so
    does a CPU if `together`: inside a loop, XLA takes it twelve times as long for a convolution.
    """
    if not batch:
        return function(items)
    rows = jax.tree.map(lambda a: a.reshape(math.prod(batch), *a.shape[len(batch) :]), items)
    if on_cpu() and not together:
        results = jax.lax.map(function, rows)
    else:
        results = in_blocks(jax.vmap(function), rows, items_at_once(width))
    return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), results)


def one_by_one(function: Callable[[PyTree], _T]) -> Callable[[PyTree], _T]:
    """`function`, such that `vmap` loops over the batch, as `each` does on a CPU.

    In step, every member would take as many rounds as the slowest, in the shapes of the largest. That is
    what a GPU wants, and what derivatives get. `function` should be jitted, since it is traced repeatedly.
    """
    looped = custom_vmap(function)

    @looped.def_vmap
    def loop(size: int, batched: list[PyTree], item: PyTree) -> tuple[_T, PyTree]:
        rows, shared = eqx.partition(item, batched[0])
        results = jax.lax.map(lambda row: looped(eqx.combine(row, shared)), rows)
        return results, jax.tree.map(lambda _: True, results)

    def derivative(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[_T, _T]:
        varies = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[0])
        (varied, fixed), changes = eqx.partition(primals[0], varies), eqx.filter(tangents[0], varies)
        return jax.jvp(lambda item: function(eqx.combine(item, fixed)), (varied,), (changes,))

    differentiable = jax.custom_jvp(lambda item: looped(item))
    differentiable.defjvp(derivative, symbolic_zeros=True)
    return differentiable


def items_at_once(width: int) -> int:
    """How many items, whose work takes about `width` numbers each, fit in memory together."""
    return max(1, _WORKING_NUMBERS // width)


def block_rows(width: int) -> int:
    """How many rows of this width to work on at once: what fits a CPU's cache, or fills a GPU."""
    return max(1, (_CPU_BLOCK if on_cpu() else _GPU_BLOCK) // width)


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
