"""How many items go at once: the memory that the device can spare, over the memory that an item needs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Var, jaxprs_in_params

from .tracing import default_device, on_cpu

_ON_A_CPU = 1 << 29  # bytes. A CPU is no faster with more, and shares its memory with other programs
_SHARE = 4  # of an accelerator's memory, one part in so many. A gradient and the caller's data need the rest
_SMALL_CARD = 16 << 30  # bytes, for a device that does not tell, as when compiling ahead of time


def spare_memory() -> int:
    """The bytes that the work on a batch may take."""
    if on_cpu():
        return _ON_A_CPU
    return (default_device().memory_stats() or {}).get("bytes_limit", _SMALL_CARD) // _SHARE


def items_at_once(need: float) -> int:
    """How many items fit in memory together, if the work on each takes `need` bytes."""
    return max(1, int(spare_memory() / max(need, 1)))


def memory_needed(function: Callable[..., Any], *arguments: Any) -> int:
    """About the most bytes that a call holds at once, read from its trace. Nothing is compiled or run.

    So it is known for any method, and for a caller's network. If `function` is jitted, the trace is reused.
    """
    return _peak(jax.make_jaxpr(function)(*arguments).jaxpr)


@functools.lru_cache(maxsize=256)
def _peak(jaxpr: Any) -> int:
    """Walk backwards, so that a value is alive from its last use until the step that makes it."""
    made = {variable for step in jaxpr.eqns for variable in step.outvars}
    alive = {variable for variable in jaxpr.outvars if isinstance(variable, Var)} & made
    peak = held = sum(map(_bytes, alive))
    for step in reversed(jaxpr.eqns):
        results = alive.intersection(step.outvars)
        if not results:
            continue
        inputs = {variable for variable in step.invars if isinstance(variable, Var)} & made
        size = sum(map(_bytes, results))
        held += sum(map(_bytes, inputs - alive)) - size
        alive -= results
        alive |= inputs
        peak = max(peak, held + max([size, *map(_peak, jaxprs_in_params(step.params))]))
    return peak


def _bytes(variable: Any) -> int:
    return variable.aval.size * variable.aval.dtype.itemsize
