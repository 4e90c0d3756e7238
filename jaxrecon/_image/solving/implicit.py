"""Solve normal equations to a tolerance, with derivatives that do not pass through the steps.

Conjugate gradients, as JAX and lineax have them, blow up on a singular matrix if the right side has a part
in its null space. A gradient's has. Conjugate residuals leave that part alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._base.numerics import rescaled, safe_divide

Pixels = Complex[Array, "*batch_and_size"]
Numbers = Float[Array, "*batch_and_ones"]
Matrix = Callable[[Pixels], Pixels]


class _State(NamedTuple):
    solution: Pixels
    residual: Pixels
    direction: Pixels
    effect: Pixels  # of the matrix on the direction
    energy: Numbers  # residualᴴ matrix residual
    taken: Int[Array, ""]


def solve_implicitly(
    matrix: Matrix, right: Pixels, dimensions: int, tolerance: float, steps: int
) -> tuple[Pixels, Numbers]:
    """The least solution for each image of a batch, and its relative residual.

    The matrix is Hermitian, with no negative eigenvalue, and is itself only as exact as `tolerance`.
    """

    def solve(matrix: Matrix, right: Pixels) -> tuple[Pixels, Numbers]:
        return _conjugate_residuals(matrix, right, tuple(range(-dimensions, 0)), tolerance, steps)

    return jax.lax.custom_linear_solve(matrix, right, solve, solve, has_aux=True)


def _conjugate_residuals(
    matrix: Matrix, right: Pixels, axes: tuple[int, ...], tolerance: float, steps: int
) -> tuple[Pixels, Numbers]:
    def inner(a: Pixels, b: Pixels) -> Numbers:
        return (a.conj() * b).real.sum(axes, keepdims=True)

    # Both sides are scaled to about 1, which keeps their squares within range in any units.
    peak = abs(right).max(axes, keepdims=True)
    right = rescaled(right, safe_divide(1, peak))
    whole, effect = inner(right, right), matrix(right)
    per_gain = safe_divide(whole, inner(right, effect))

    def unfinished(state: _State) -> Bool[Array, "*batch_and_ones"]:
        """Until the residual is gone, or lies where the matrix cannot be told from 0."""
        left = inner(state.residual, state.residual)
        return (left > tolerance**2 * whole) & (state.energy > tolerance * left)

    def step(old: _State) -> _State:
        length = unfinished(old) * safe_divide(old.energy, inner(old.effect, old.effect))
        residual = old.residual - rescaled(old.effect, length)
        effect = rescaled(matrix(residual), per_gain)
        energy = inner(residual, effect)
        kept = (length > 0) * safe_divide(energy, old.energy)
        return _State(
            old.solution + rescaled(old.direction, length),
            residual,
            residual + rescaled(old.direction, kept),
            effect + rescaled(old.effect, kept),
            energy,
            old.taken + 1,
        )

    first = _State(0 * right, right, right, rescaled(effect, per_gain), whole, jnp.int32(0))
    last = jax.lax.while_loop(lambda state: unfinished(state).any() & (state.taken < steps), step, first)
    left = safe_divide(inner(last.residual, last.residual), whole)
    # A matrix or a right side that is not finite stops the steps at once, and must not pass for solved.
    return rescaled(last.solution, peak * per_gain) + 0 * effect, jnp.sqrt(left)
