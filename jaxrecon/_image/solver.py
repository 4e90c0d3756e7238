"""Minimise Σ w |A f - y|² + Σ (∇f - s)ᴴ W (∇f - s), where each round takes s and W from the last f."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base.loops import repeat
from .._base.numerics import epsilon, rescaled
from .conjugate import Progress, conjugate_gradients
from .encoding import Encoding, Images, Kinship
from .prior import Field, Tensor, gradient, local_slope, outflow, spread, squared_rates, structure
from .stencil import Stencil

Setting = Float[Array, ""] | float
_ALL_BUT_WHOLE = 0.01  # the looseness of frequencies that are a fiftieth of a cycle off
_NEARLY_DIAGONAL = 0.15  # full spokes and spirals leave 0.1 off the diagonal, and gaps between samples 0.25
_FIRST_CONTRAST = 0.25  # at which the first round sees almost no edges, and so none that ringing made up
# Off a lattice the border is barely determined. What a weak prior let grow there would later pass for edges.
_FIRST_STRENGTH = 0.4


class System(eqx.Module):
    """The normal equations of the misfit alone, for an image of rms 1."""

    encoding: Encoding
    right: Images  # Aᴴwy
    pixel: Float[Array, " 2"]
    looseness: Float[Array, ""]  # see `Scanner`
    off_diagonal: Float[Array, ""]


class Prior(NamedTuple):
    """The settings of `EdgeAdaptive`."""

    strength: Setting
    contrast: Setting
    exponent: Setting
    blur: Setting
    reach: Setting
    tolerance: Setting


class Effort(NamedTuple):
    """How many steps of conjugate gradients to take."""

    steps: int
    outer: int  # instead, where AᴴwA is dear and close to its diagonal
    inner: int  # with that diagonal, before each of those. They take up the slowness that comes from W


_EFFORT = Effort(10, 3, 2)  # in a round. More would refine what the next W changes anyway


class Estimate(NamedTuple):
    """An image, and the slope that it keeps to."""

    images: Images
    slope: Field
    shortfall: Images  # Aᴴw(y - Af), which the steps keep up to date

    def detail(self, pixel: Float[Array, " 2"]) -> Field:
        """∇f - s."""
        return gradient(self.images, pixel) - self.slope


def solve(system: System, prior: Prior, rounds: int) -> Estimate:
    """The contrast falls from round to round, so that the strongest edges are found first."""
    progress = jnp.linspace(0, 1, rounds, dtype=system.pixel.dtype)
    contrasts = prior.contrast * (1 + (_FIRST_CONTRAST / prior.contrast) ** 2) ** ((1 - progress) / 2)
    strengths = prior.strength * prior.contrast ** (2 * prior.exponent)
    strengths += _FIRST_STRENGTH * system.looseness * (1 - progress) * contrasts ** (2 * prior.exponent)
    return repeat(_round, rounds, (system, prior, contrasts, strengths), blank(system))


def blank(system: System) -> Estimate:
    """Where the rounds start."""
    zero = jnp.zeros_like(system.right)
    return Estimate(zero, jnp.stack([zero, zero]), system.right)


def _round(given: tuple[System, Prior, Array, Array], old: Estimate, index: Int[Array, ""]) -> Estimate:
    system, prior, contrasts, strengths = given
    estimate = with_new_slope(old, prior.tolerance * contrasts[index], prior.reach, system.pixel)
    tensor = spread(structure(estimate.detail(system.pixel)), prior.blur, system.pixel)
    weights = tensor.inverse_power(contrasts[index] ** 2, prior.exponent)
    return improved(system, estimate, weights.scaled(strengths[index]), _EFFORT)


def with_new_slope(old: Estimate, tolerance: Array | float, reach: Array | float, pixel: Array) -> Estimate:
    """The slope is a local mean of the gradient, where that has kept to the old slope."""
    calm = 1 / (1 + structure(old.detail(pixel)).trace / (tolerance**2 + epsilon(pixel) ** 2))
    return old._replace(slope=local_slope(gradient(old.images, pixel), calm, reach, pixel))


def improved(system: System, estimate: Estimate, weights: Tensor, effort: Effort) -> Estimate:
    """After some steps towards the best image for this slope and these weights."""
    encoding, pixel = system.encoding, system.pixel
    residual = estimate.shortfall - outflow(weights.times(estimate.detail(pixel)), pixel)

    # The preconditioner solves the problem with the mean weights, and with AᴴwA as its diagonal.
    down, across = squared_rates(system.right.shape[1:], pixel)
    mean, floor = Tensor(weights.down.mean(), weights.across.mean(), 0 * weights.mixed), epsilon(pixel) ** 0.5
    inverse = 1 / (encoding.diagonal + mean.down * down + mean.across * across + floor)
    penalty, excess = Stencil.of(weights, pixel), Stencil.of(weights.less(mean), pixel)

    def with_effect(downhill: Images) -> tuple[Images, Images]:
        return downhill, encoding.normal(downhill) + penalty(downhill)

    def on_the_diagonal(residual: Images) -> tuple[Images, Images]:
        """What the preconditioner has solved needs no FFT to be applied again."""
        downhill = encoding.filtered(residual, inverse)
        return downhill, residual + excess(downhill) - rescaled(downhill, floor)

    def exactly(residual: Images) -> tuple[Images, Images]:
        return with_effect(encoding.filtered(residual, inverse))

    def nested(residual: Images) -> tuple[Images, Images]:
        return with_effect(conjugate_gradients(on_the_diagonal, residual, effort.inner).solution)

    def plainly() -> Progress:
        propose = on_the_diagonal if encoding.kinship is Kinship.SAME else exactly
        return conjugate_gradients(propose, residual, effort.steps)

    def sparingly() -> Progress:
        return conjugate_gradients(nested, residual, effort.outer)

    if encoding.kinship is Kinship.CLOSE:
        # Frequencies that are traced, or all but whole, get the steps that a lattice would.
        spare = (system.looseness >= _ALL_BUT_WHOLE) & (system.off_diagonal < _NEARLY_DIAGONAL)
        reached = jax.lax.cond(spare, sparingly, plainly)
    else:
        reached = plainly()
    gained = residual - reached.residual - penalty(reached.solution)  # AᴴwA of the change, with no FFT
    return Estimate(estimate.images + reached.solution, estimate.slope, estimate.shortfall - gained)
