"""Work in batches and blocks that suit the device."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, PyTree, Real

from .memory import items_at_once, memory_needed
from .tracing import on_cpu

_S = TypeVar("_S")
_T = TypeVar("_T")
_CPU_BLOCK, _GPU_BLOCK = 1 << 17, 1 << 23  # the numbers that fit a core's cache, and that fill a GPU


def pad_rows(array: Any, size: int) -> Any:
    """Repeat the last row until there are `size`, so that padding is as valid as the data."""
    if len(array) == size:
        return array
    xp = np if isinstance(array, np.ndarray) else jnp
    return xp.concatenate([array, xp.broadcast_to(array[-1:], (size - len(array), *array.shape[1:]))])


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
    return jax.lax.switch(largest_in_batch(index), [functools.partial(function, size) for size in sizes])


def quick_if(enough: Bool[Array, ""], quick: Callable[[], _T], general: Callable[[], _T]) -> _T:
    """`quick()` if that is enough, under `vmap` for the whole batch. `general()` must serve in any case."""
    return first_that_fits(lambda way: way(), [quick, general], lambda _: enough)


@custom_vmap
def largest_in_batch(value: Real[Array, ""]) -> Real[Array, ""]:
    """The value or, under `vmap`, the batch's largest, so that all members take one branch or loop."""
    return value


largest_in_batch.def_vmap(lambda size, batched, values: (largest_in_batch(values.max()), False))


def only_if(wanted: Bool[Array, ""], work: Callable[[], _T], otherwise: _T) -> _T:
    """`work()` if it is wanted. A GPU does it in any case, since a branch would make the host wait for it."""
    if on_cpu():
        return jax.lax.cond(wanted, work, lambda: otherwise)
    return jax.tree.map(lambda new, old: jnp.where(wanted, new, old), work(), otherwise)


def each(
    function: Callable[[PyTree], PyTree], items: PyTree, batch: tuple[int, ...], together: bool = False
) -> PyTree:
    """`function` of each item in a batch.

    A CPU takes them one by one, so that each stops as soon as it is done. A GPU takes as many at once as its
    memory holds, and so does a CPU if `together`.
    """
    if not batch:
        return function(items)
    count = math.prod(batch)
    rows = jax.tree.map(lambda a: a.reshape(count, *a.shape[len(batch) :]), items)
    singly = on_cpu() and not together
    # With `jit`, the trace that shows the memory is the one that runs.
    work = jax.jit(function if singly else jax.vmap(function))
    need = (
        memory_needed(work, jax.tree.map(lambda a: a[0], rows))
        if singly
        else memory_needed(work, rows) / count
    )
    size = items_at_once(need)
    if (
        count > size
    ):  # a gradient then does the work again, or it would keep the temporaries of the whole batch
        work = jax.checkpoint(work, prevent_cse=False)
    results = jax.lax.map(work, rows) if singly else in_blocks(work, rows, size)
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
