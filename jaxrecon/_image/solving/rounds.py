"""Minimise Σ w |A f - y|² plus a prior's penalty, which each round renews from the last f."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._base.loops import repeat
from ..._base.numerics import epsilon, rescaled
from ..operators.base import Diagonality, Images
from ..operators.system import System
from ..priors.base import Penalty, Prior
from .conjugate import Progress, conjugate_gradients

_STEPS = 10  # of conjugate gradients in a round. More would refine what the next penalty changes anyway
_FIRST_STEPS = 2  # for an image of 0, whose weights are even: if AᴴwA is diagonal, all of the matrix is
_OUTER_STEPS = 3  # instead, where AᴴwA is dear and close to its diagonal
_INNER_STEPS = (
    2  # with that diagonal, before each of those. They take up the slowness that the penalty causes
)
_ALL_BUT_WHOLE = 0.01  # `off_lattice` for frequencies that are a fiftieth of a cycle off
_NEARLY_DIAGONAL = 0.15  # full spokes and spirals leave 0.1 off the diagonal, and gaps between samples 0.25


class Estimate(NamedTuple):
    """Where the rounds stand."""

    images: Images
    memory: PyTree  # the prior's
    shortfall: Images  # Aᴴw(y - Af), which the steps keep up to date


def solve(system: System, prior: Prior, rounds: int) -> Estimate:
    """After so many rounds, from an image of 0."""
    progress = jnp.linspace(0, 1, rounds, dtype=system.pixel.dtype)
    blank = Estimate(jnp.zeros_like(system.right), prior.start(system), system.right)

    def all_rounds(sparing: bool) -> Estimate:
        return repeat(functools.partial(_round, sparing), rounds, (system, prior, progress), blank)

    if system.operator.diagonality is not Diagonality.NEAR:
        return all_rounds(False)
    # Frequencies that are traced, or all but whole, get the steps that a lattice would. The choice is made
    # outside the rounds, since a GPU's host waits for each.
    sparing = (system.off_lattice >= _ALL_BUT_WHOLE) & (system.off_diagonal < _NEARLY_DIAGONAL)
    return jax.lax.cond(sparing, lambda: all_rounds(True), lambda: all_rounds(False))


def _round(
    sparing: bool, given: tuple[System, Prior, Float[Array, " rounds"]], old: Estimate, index: Int[Array, ""]
) -> Estimate:
    system, prior, progress = given
    penalty, memory = prior.penalty(system, old.images, old.memory, progress[index])
    residual = old.shortfall - penalty.gradient(old.images)
    reached = _descent(system, penalty, residual, sparing, blank=(index == 0) & (system.guide is None))
    gained = residual - reached.residual - penalty(reached.solution)  # AᴴwA of the change, with no FFT
    return Estimate(old.images + reached.solution, memory, old.shortfall - gained)


def _descent(
    system: System, penalty: Penalty, residual: Images, sparing: bool, blank: Bool[Array, ""]
) -> Progress:
    """Some steps towards the best image for this penalty. The preconditioner inverts the two diagonals."""
    operator, floor = system.operator, epsilon(system.pixel) ** 0.5
    # A mode that neither holds, such as the mean if frequency 0 is missing, would grow out of rounding.
    held = (system.diagonal > floor) | (penalty.diagonal > 0)
    inverse = held / (system.diagonal + penalty.diagonal + floor)

    def with_effect(downhill: Images) -> tuple[Images, Images]:
        return downhill, system.normal(downhill) + penalty(downhill)

    def on_the_diagonal(residual: Images) -> tuple[Images, Images]:
        """What the preconditioner has solved needs no FFT to be applied again."""
        downhill = operator.filtered(residual, inverse)
        return downhill, residual + penalty.off_diagonal(downhill) - rescaled(downhill, floor)

    def exactly(residual: Images) -> tuple[Images, Images]:
        return with_effect(operator.filtered(residual, inverse))

    def nested(residual: Images) -> tuple[Images, Images]:
        return with_effect(conjugate_gradients(on_the_diagonal, residual, _INNER_STEPS).solution)

    if sparing:
        return conjugate_gradients(nested, residual, _OUTER_STEPS)
    if operator.diagonality is not Diagonality.EXACT:
        return conjugate_gradients(exactly, residual, _STEPS)
    return conjugate_gradients(on_the_diagonal, residual, _STEPS, jnp.where(blank, _FIRST_STEPS, _STEPS))
