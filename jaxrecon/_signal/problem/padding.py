"""Round a problem's sizes up, so that a nearby one needs no compilation of its own."""

import math

import numpy as np
from jaxtyping import PyTree

from ..._base.compiling import bucket
from ..._base.cores import within_reach
from .arguments import Arguments

_LEAST_SAMPLES, _LEAST_POINTS = 160, 640
_LARGE_BATCH = 32  # signals, from which the padding would cost more than a compilation saves later


def worth_padding(arguments: Arguments, others: PyTree = None) -> bool:
    """Whether the call is a small one, and no part of a program that the caller compiles."""
    return math.prod(arguments.batch) < _LARGE_BATCH and within_reach((arguments, others))


def padded(arguments: Arguments) -> Arguments:
    """With further samples of weight 0, and the last point repeated."""
    count = arguments.size
    k, weights, samples = (
        np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, bucket(count, _LEAST_SAMPLES) - count)])
        for array in map(np.asarray, (arguments.frequencies, arguments.weights, arguments.samples))
    )
    x = np.asarray(arguments.x)
    x = np.pad(x, (0, bucket(len(x), _LEAST_POINTS) - len(x)), mode="edge") if len(x) else x
    return arguments._replace(frequencies=k, weights=weights, samples=samples, x=x)
