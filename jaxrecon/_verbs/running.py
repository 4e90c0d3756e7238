"""Run a verb's program in the way that answers soonest."""

import math
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._base.batching import pad_rows
from .._base.compiling import QuickJit, bucket
from .._base.cores import side_by_side, within_reach
from .._base.tracing import on_cpu
from .._signal.problem.arguments import Arguments

_T = TypeVar("_T")
_INTERPRETED, _AT_ONCE = 5120, 1280  # the most samples of one shape to interpret: in all, and in one call
_POINTS_PER_SAMPLE = 8  # that take about as long
_DOUBLING_UP_TO = 256  # signals, which leave a GPU room for as many more


def run(
    program: QuickJit[_T],
    arguments: Arguments,
    options: Any,
    *,
    apart: tuple[int, ...],
    small: bool,
    adaptive: bool,
) -> _T:
    """`program(arguments, *options)`.

    Args:
        program: the verb's.
        arguments: all of the call's.
        options: the others.
        apart: the batch, if its signals are searched for edges, which is slow to compile; else ().
        small: the call is a small one on concrete values, and may be interpreted.
        adaptive: the program's course depends on each signal.
    """
    if not within_reach((arguments, options)):
        return (program.singly if adaptive else program)(arguments, *options)
    if not on_cpu():
        return _in_a_bucket(program, arguments, options, apart) if apart else program(arguments, *options)

    own, shared = jax.device_get(arguments).parted(apart) if apart else (None, None)

    def signal(index: tuple[int, ...]) -> Arguments:
        return eqx.combine(jax.tree.map(lambda array: array[index], own), shared) if apart else arguments

    call, first = program, signal((0,) * len(apart))
    if small:
        work = math.prod(arguments.batch) * max(arguments.size, arguments.points // _POINTS_PER_SAMPLE)
        call = program.soonest(work / _INTERPRETED if work <= _AT_ONCE else math.inf, first, *options)
    if not apart:
        return call(arguments, *options)
    need = program.memory(first, *options) if math.prod(apart) > 1 else math.inf
    results = side_by_side(lambda index: call(signal(index), *options), np.ndindex(apart), need)
    return jax.device_put(jax.tree.map(lambda *parts: np.reshape(parts, (*apart, *parts[0].shape)), *results))


def _in_a_bucket(program: QuickJit[_T], arguments: Arguments, options: Any, batch: tuple[int, ...]) -> _T:
    """With the last signal repeated, so that batches of nearby sizes share a compilation."""
    count, (own, shared) = math.prod(batch), arguments.parted(batch)
    size = bucket(count, 1, _DOUBLING_UP_TO)
    rows = jax.tree.map(lambda a: pad_rows(a.reshape(count, *a.shape[len(batch) :]), size), own)
    results = program(eqx.combine(rows, shared), *options)
    return jax.tree.map(lambda a: a[:count].reshape(*batch, *a.shape[1:]), results)
