"""Where the object ends: at the border of the field of view, or half a pixel lower.

The first of an even number of pixels is centred on the border. So an object that was made of pixels, as in
most simulations, sticks out of the field of view by half of one. Off a lattice the samples show that, and
an image that cannot follow them is wrong far from the border too. So if the object reaches the border,
both places are tried.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.numerics import epsilon, power, safe_divide
from .operators.base import Samples
from .operators.nonuniform import OffLattice
from .scanner import Scanner
from .solving.plain import least_squares

_REACHES = 0.02  # the power along the border over the image's mean power, from which the object may reach it
_STEPS = 8  # of least squares. After fewer, the misfit still depends more on the steps than on the place
_CLEARLY = 0.95  # of the misfit. Noise alone changes it by a hundredth
_ROUNDINGS = 100  # of the samples' energy, which a misfit that is found as a difference holds in any case


def fitted_to_object(scanner: Scanner, samples: Samples) -> Scanner:
    """The scanner, with the border in the place that explains the samples."""
    if not isinstance(scanner.fourier, OffLattice) or not any(scanner.pattern.grid.overhang):
        return scanner
    return scanner.placed(_overhangs(*jax.lax.stop_gradient((scanner, samples))))


def _overhangs(scanner: Scanner, samples: Samples) -> Bool[Array, ""]:
    """By least squares. Of channels that have no maps and share their weights, the strongest will do."""
    fourier, weights = scanner.fourier, scanner.weights
    assert isinstance(fourier, OffLattice)
    samples = jnp.where(jnp.isfinite(samples) & (weights > 0), samples, 0)
    samples = safe_divide(samples, abs(samples).max())
    if len(weights) == 1 and not scanner.combines:
        samples = samples[power(samples).sum(axis=1).argmax()][None]
    energy, places = (weights * power(samples)).sum(), fourier.at_places(weights * samples)

    def misfit(overhanging: Bool[Array, ""]) -> Float[Array, ""]:
        moved = scanner.placed(overhanging)
        assert isinstance(moved.fourier, OffLattice)
        right = moved.fourier.folded(places)
        if moved.maps is not None:  # a pixel that moves across the border keeps its map, which may fit worse
            right = (moved.maps.conj() * right).sum(axis=0, keepdims=True)
        system = moved.system(right.real if moved.real else right)
        images = least_squares(system, steps=_STEPS)
        return energy - (images.conj() * (2 * right - system.operator.normal(images))).real.sum()

    def fits_better() -> Bool[Array, ""]:
        inside, outside = jax.lax.map(misfit, jnp.array([False, True]))
        return outside + _ROUNDINGS * epsilon(energy) * energy < _CLEARLY * inside

    # The first place along an axis is the outermost one that the first pixel covers.
    axes = [axis for axis, overhang in enumerate(scanner.pattern.grid.overhang, 1) if overhang]
    along_border = jnp.array([power(jax.lax.index_in_dim(places, 0, axis)).mean() for axis in axes]).max()
    return jax.lax.cond(along_border > _REACHES * power(places).mean(), fits_better, lambda: jnp.array(False))
