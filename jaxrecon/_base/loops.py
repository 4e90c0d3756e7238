"""Loops: a short recurrence, and one whose derivatives take the same memory however long it is.

For the latter, Equinox's checkpointed loop is private (`equinox.internal`) and has no forward mode, and
`jax.checkpoint` inside a `scan` still keeps the state of every step.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .tracing import on_cpu, pinned

_T = TypeVar("_T")
Step = Callable[[PyTree, Any, Int[Array, ""]], Any]
_CHECKPOINTS = 8  # states that are kept. Those between them are worked out again


def recurrence(step: Callable[[_T, Any], tuple[_T, Any]], start: _T, inputs: Any, **options: Any) -> Any:
    """`jax.lax.scan` of a few sums and products. A GPU gets it written out, and so fused into few kernels."""
    return jax.lax.scan(step, start, inputs, unroll=not on_cpu(), **options)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def repeat(step: Step, count: int, given: PyTree, state: _T) -> _T:
    """`state = step(given, state, index)`, `count` times. All that is traced must come in through `given`."""
    return _advance(step, given, state, 0, count)


def _advance(step: Step, given: PyTree, state: _T, start: Array | int, stop: Array | int) -> _T:
    return jax.lax.fori_loop(start, stop, lambda index, old: step(given, old, index), state)


@repeat.defjvp
@pinned
def _repeat_jvp(
    step: Step, count: int, primals: tuple[PyTree, _T], tangents: tuple[PyTree, _T]
) -> tuple[_T, _T]:
    (given, first), (d_given, d_first) = primals, tangents
    stride = -(-count // _CHECKPOINTS)

    def leg(state: _T, start: Array) -> tuple[_T, _T]:
        return _advance(step, given, state, start, jnp.minimum(start + stride, count)), state

    last, kept = jax.lax.scan(leg, first, stride * jnp.arange(_CHECKPOINTS))

    # The state is not carried along but found again from `kept`, so reverse mode has none to store.
    @jax.checkpoint
    def push(d_state: _T, index: Array) -> tuple[_T, None]:
        latest = jax.tree.map(lambda states: states[index // stride], kept)
        state = _advance(step, given, latest, index - index % stride, index)
        return jax.jvp(lambda a, b: step(a, b, index), (given, state), (d_given, d_state))[1], None

    return last, jax.lax.scan(push, d_first, jnp.arange(count))[0]
