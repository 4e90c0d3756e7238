"""Give each core of a CPU its own signals.

The search for edges is a long chain of small steps, which XLA keeps on one core. Calling it once
per signal from several threads uses them all, and one compilation serves every size of batch.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.core
import numpy as np
from threadpoolctl import threadpool_limits

from ._arguments import Arguments
from ._numerics import items_at_once

_T = TypeVar("_T")


def across_cores(
    run: Callable[..., _T], arguments: Arguments, *options: Any, batch: tuple[int, ...], width: int
) -> _T:
    """`run(arguments, *options)`, for a compiled function whose every result starts with `batch`.

    One signal's work takes about `width` numbers.
    """
    if (
        not batch
        or jax.default_backend() != "cpu"
        or any(map(_hidden, jax.tree.leaves((arguments, options))))
    ):
        return run(arguments, *options)
    samples, weights, x64 = np.asarray(arguments.samples), np.asarray(arguments.weights), jax.enable_x64.value

    def one(index: tuple[int, ...]) -> _T:
        signal = arguments._replace(
            samples=samples[index], weights=weights[index if weights.ndim > 1 else ()]
        )
        with jax.enable_x64(x64):  # a thread does not inherit it
            return jax.device_get(run(signal, *options))

    first, *others = np.ndindex(batch)
    threads = min(os.cpu_count() or 1, items_at_once(width), math.prod(batch))
    with ThreadPoolExecutor(threads) as pool:
        results = [pool.submit(one, first).result()]  # this compiles, and loads LAPACK
        with threadpool_limits(1 if threads > 1 else None, "blas"):  # whose idle threads would spin
            results += pool.map(one, others)
    return jax.device_put(jax.tree.map(lambda *rows: np.reshape(rows, (*batch, *rows[0].shape)), *results))


def _hidden(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "is_fully_addressable", True)
