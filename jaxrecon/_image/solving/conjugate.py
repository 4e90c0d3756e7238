"""A fixed number of steps of conjugate gradients, in the flexible form that allows any preconditioner."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._base.batching import only_if
from ..._base.numerics import epsilon, rescaled, safe_divide
from ..operators.base import Images

Proposal = Callable[[Images], tuple[Images, Images]]
"""From a residual to a direction that leads downhill, and the matrix times that direction."""
_UNROLLED = 2  # steps, which are written out so that the first is spared the work on a direction of 0


class Progress(NamedTuple):
    """Where the steps stand."""

    solution: Images
    residual: Images
    direction: Images
    effect: Images  # of the matrix on the direction
    curvature: Float[Array, ""]  # along it


def conjugate_gradients(
    propose: Proposal, right: Images, steps: int, needed: Int[Array, ""] | None = None
) -> Progress:
    """So many steps from 0, or as many of them as are `needed`."""
    converged = epsilon(right) ** 2 * right.size  # next to an image of rms 1

    def along(old: Progress, direction: Images, effect: Images) -> Progress:
        descent, curvature = _inner(old.residual, direction), _inner(direction, effect)
        curvature = jnp.where(descent > converged, curvature, 0)
        length = safe_divide(descent, curvature)
        solution, residual = (
            old.solution + rescaled(direction, length),
            old.residual - rescaled(effect, length),
        )
        return Progress(solution, residual, direction, effect, curvature)

    @jax.checkpoint
    def step(old: Progress, _: None) -> tuple[Progress, None]:
        direction, effect = propose(old.residual)
        shared = safe_divide(_inner(direction, old.effect), old.curvature)
        direction, effect = direction - rescaled(old.direction, shared), effect - rescaled(old.effect, shared)
        return along(old, direction, effect), None

    def step_if(old: Progress, wanted: Bool[Array, ""]) -> tuple[Progress, None]:
        return only_if(wanted, lambda: step(old, None)[0], old), None

    zero = jnp.zeros_like(right)
    start = Progress(zero, right, zero, zero, zero.real.sum())
    if needed is not None:
        return jax.lax.scan(step_if, start, jnp.arange(steps) < needed)[0]
    if steps > _UNROLLED:
        return jax.lax.scan(step, start, length=steps)[0]
    return jax.lax.scan(step, along(start, *propose(right)), length=steps - 1, unroll=True)[0]


def _inner(a: Images, b: Images) -> Float[Array, ""]:
    """From the four real parts, XLA would first copy each of them."""
    return (a.conj() * b).real.sum()
