"""Run a verb's program in the way that answers soonest."""

import math
from typing import Any, TypeVar

import jax
import numpy as np

from .._base.compiling import QuickJit
from .._base.cores import across_cores
from .._signal.problem.arguments import Arguments

_T = TypeVar("_T")
_INTERPRETED, _AT_ONCE = 5120, 1280  # the most samples of one shape to interpret: in all, and in one call
_POINTS_PER_SAMPLE = 8  # that take about as long


def run(
    program: QuickJit[_T],
    arguments: Arguments,
    options: Any,
    *,
    apart: tuple[int, ...],
    width: int,
    small: bool,
    adaptive: bool,
) -> _T:
    """`program(arguments, *options)`.

    Args:
        program: the verb's.
        arguments: all of the call's.
        options: the others.
        apart: the batch, if its signals are to be shared among the cores; else ().
        width: about how many numbers the work on one signal takes.
        small: the call is a small one on concrete values, and may be interpreted.
        adaptive: the program's course depends on each signal.
    """
    first = arguments.signal((0,) * len(apart)) if apart else arguments
    size = max(np.size(arguments.frequencies), arguments.points // _POINTS_PER_SAMPLE)
    call = program.singly if adaptive else program
    if small:
        work = math.prod(arguments.batch) * size
        call = program.soonest(work / _INTERPRETED if work <= _AT_ONCE else math.inf, first, *options)
    if not apart:
        return call(arguments, *options)
    results = across_cores(
        lambda index: call(arguments.signal(index), *options), list(np.ndindex(apart)), width
    )
    return jax.device_put(jax.tree.map(lambda *parts: np.reshape(parts, (*apart, *parts[0].shape)), *results))
