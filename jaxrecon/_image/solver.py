"""Minimise Σ w |A f - y|² + Σ (∇f - s)ᴴ W (∇f - s), where each round takes s and W from the last f."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from .._base.loops import repeat
from .._base.numerics import epsilon, safe_divide
from .encoding import Encoding, Images
from .prior import Field, Tensor, gradient, local_slope, outflow, spread, squared_rates, structure

Linear = Callable[[Images], Images]
Setting = Float[Array, ""] | float
STEPS = 10  # of conjugate gradients in a round. More would refine what the next W changes anyway
_FIRST_CONTRAST = 0.25  # at which the first round sees almost no edges, and so none that ringing made up


class System(eqx.Module):
    """The normal equations of the misfit alone, for an image of rms 1."""

    encoding: Encoding
    right: Images  # Aᴴwy
    pixel: Float[Array, " 2"]


class Prior(NamedTuple):
    """The settings of `EdgeAdaptive`."""

    strength: Setting
    contrast: Setting
    exponent: Setting
    blur: Setting
    reach: Setting
    tolerance: Setting


class Estimate(NamedTuple):
    """An image, and the slope that it keeps to."""

    images: Images
    slope: Field

    def detail(self, pixel: Float[Array, " 2"]) -> Field:
        """∇f - s."""
        return gradient(self.images, pixel) - self.slope


def solve(system: System, prior: Prior, rounds: int) -> Estimate:
    """The contrast falls from round to round, so that the strongest edges are found first."""
    progress = jnp.linspace(0, 1, rounds, dtype=system.pixel.dtype)
    contrasts = prior.contrast * (1 + (_FIRST_CONTRAST / prior.contrast) ** 2) ** ((1 - progress) / 2)
    return repeat(_round, rounds, (system, prior, contrasts), blank(system))


def blank(system: System) -> Estimate:
    """Where the rounds start."""
    zero = jnp.zeros_like(system.right)
    return Estimate(zero, jnp.stack([zero, zero]))


def _round(given: tuple[System, Prior, Array], old: Estimate, index: Int[Array, ""]) -> Estimate:
    system, prior, contrasts = given
    estimate = with_new_slope(old, prior.tolerance * contrasts[index], prior.reach, system.pixel)
    tensor = spread(structure(estimate.detail(system.pixel)), prior.blur, system.pixel)
    weights = tensor.inverse_power(contrasts[index] ** 2, prior.exponent)
    return improved(system, estimate, weights.scaled(prior.strength * prior.contrast ** (2 * prior.exponent)))


def with_new_slope(old: Estimate, tolerance: Array | float, reach: Array | float, pixel: Array) -> Estimate:
    """The slope is a local mean of the gradient, where that has kept to the old slope."""
    calm = 1 / (1 + structure(old.detail(pixel)).trace / (tolerance**2 + epsilon(pixel) ** 2))
    return Estimate(old.images, local_slope(gradient(old.images, pixel), calm, reach, pixel))


def improved(system: System, estimate: Estimate, weights: Tensor, steps: int = STEPS) -> Estimate:
    """After some steps towards the best image for this slope and these weights."""
    encoding, pixel = system.encoding, system.pixel

    def matrix(images: Images) -> Images:
        return encoding.normal(images) + outflow(weights.times(gradient(images, pixel)), pixel)

    down, across = squared_rates(system.right.shape[1:], pixel)
    diagonal = encoding.diagonal + weights.down.mean() * down + weights.across.mean() * across
    residual = system.right - encoding.normal(estimate.images)
    residual -= outflow(weights.times(estimate.detail(pixel)), pixel)
    inverse = 1 / (diagonal + epsilon(pixel) ** 0.5)
    change = conjugate_gradients(matrix, lambda images: encoding.filtered(images, inverse), residual, steps)
    return Estimate(estimate.images + change, estimate.slope)


def conjugate_gradients(matrix: Linear, preconditioner: Linear, right: Images, steps: int) -> Images:
    """So many steps from 0."""

    converged = epsilon(right) ** 2 * right.size  # next to an image of rms 1

    @jax.checkpoint
    def step(
        state: tuple[Images, Images, Images, Array], _: None
    ) -> tuple[tuple[Images, Images, Images, Array], None]:
        solution, residual, direction, before = state
        downhill = preconditioner(residual)
        now = _inner(residual, downhill)
        now = jnp.where(now > converged, now, 0)
        direction = downhill + safe_divide(now, before) * direction
        effect = matrix(direction)
        length = safe_divide(now, _inner(direction, effect))
        return (solution + length * direction, residual - length * effect, direction, now), None

    zero = jnp.zeros_like(right)
    return jax.lax.scan(step, (zero, right, zero, zero.real.sum()), length=steps)[0][0]


def _inner(a: Complex[Array, "*shape"], b: Complex[Array, "*shape"]) -> Float[Array, ""]:
    return (a.real * b.real + a.imag * b.imag).sum()
