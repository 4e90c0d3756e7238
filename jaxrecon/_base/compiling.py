"""Keep compiling short: fewer shapes, and the quicker of XLA's two code generators for CPUs."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .tracing import at_top_level, on_cpu, traced

_T = TypeVar("_T")
_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_DOUBLING_UP_TO = 2560  # entries, beyond which running costs more than compiling, and buckets are finer
_FINE_STEPS = 8  # to each doubling


def bucket(count: int, least: int) -> int:
    """The size to pad to. With a `least` of 5·2ⁿ, the usual counts of 2ⁿ and 2ⁿ + 1 lie well inside one."""
    size = least
    while size < count:
        size += size if size < _DOUBLING_UP_TO else (1 << size.bit_length() - 1) // _FINE_STEPS
    return size


def quick_jit(*static: str) -> Callable[[Callable[..., _T]], Callable[..., _T]]:
    """`jax.jit`, with these static arguments. Options can be given to the compiler only at the top level."""

    def decorate(function: Callable[..., _T]) -> Callable[..., _T]:
        plain = jax.jit(function, static_argnames=static)
        quick = jax.jit(function, static_argnames=static, compiler_options=_QUICK)

        @functools.wraps(function)
        def run(*arguments: Any) -> _T:
            top_level = not traced(arguments) and at_top_level()
            return (quick if top_level and on_cpu() and _known_to_xla() else plain)(*arguments)

        return run

    return decorate


@functools.cache
def _known_to_xla() -> bool:
    """A later XLA may have dropped the option."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(_QUICK)
    except jax.errors.JaxRuntimeError:
        return False
    return True
