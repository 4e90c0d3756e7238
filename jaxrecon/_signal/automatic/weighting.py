"""How much each sample counts in a round of the search."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..._base.numerics import epsilon, power, rounded, safe_divide
from .band import Band
from .outliers import outliers
from .spectrum import Shelves, Spectrum, rounding_level

FEW = 32.0  # independent samples, under which neither the spectrum's shape nor a fit's next step is sure
_OUTLIER_PRICE = 15.0  # about the log of the odds against a sample that `outliers` would name
_AMPLITUDE = 2.0  # the size to expect of one jump, over the rms size of all together
_MIDDLE = 0.4  # of the band. A spectrum that still falls there has not reached the noise
_STILL_FALLING = 2.0  # by this factor, up to the top
_ABOVE_NOISE = 3.0  # a shelf of so many times the noise holds something smooth
_DETAIL = 12.0  # cycles per domain, from which a smooth peak can look like a kink
_EXACT = 1.1  # the power of the rounding unit that such a variance stays under


class Weighting(eqx.Module):
    """The weights that a residual calls for."""

    weights: Float[Array, " n"]
    amplitude: Float[Array, ""]  # see `Terms`
    independent: Float[Array, ""]  # how many independent samples there are
    surprise: Float[Array, ""]  # the residual's negative log likelihood, were all samples independent
    coloured: Bool[Array, ""]  # much of the band is remainder
    peaky: Bool[Array, ""]  # the remainder has detail, which mimics nodes more than noise does

    @property
    def exact(self) -> Bool[Array, ""]:
        """Whether the residual is not far above rounding."""
        return self.below(epsilon(self.weights) ** _EXACT)

    def below(self, variance: float) -> Bool[Array, ""]:
        """Whether the residual, where it is quietest, has less than this variance."""
        return self.weights.max() * variance > 1

    @classmethod
    def of(
        cls, band: Band, shelves: Shelves, residual: Complex[Array, "channels n"], freedom: Float[Array, " n"]
    ) -> "Weighting":
        """`freedom` is that of the fit that left `residual`."""
        floor, used = rounding_level(band.m), band.high & ~outliers(band, residual)
        spectrum = Spectrum(band, shelves, residual, used * jnp.where(freedom > 0, freedom, 1))
        levels, independent = spectrum.levels + floor, spectrum.independent(shelves)
        jumps = safe_divide(
            power(band.samples).mean(axis=0) @ (used * band.relative**2), used.sum(dtype=band.m.dtype)
        )
        middle = levels[(_MIDDLE**0.5 * shelves.count).astype(int)]
        coloured = (middle > _STILL_FALLING * levels[-1]) & (independent >= FEW)
        reach = band.m * ((levels > _ABOVE_NOISE * levels[-1]).sum(dtype=levels.dtype) / shelves.count) ** 2
        return cls(
            used * band.weights / spectrum.variance(shelves, floor),
            rounded(_AMPLITUDE * jnp.sqrt(jumps) + epsilon(jumps)),
            independent,
            band.high @ jnp.log(shelves.at_samples(levels))
            + _OUTLIER_PRICE * (band.high & ~used).sum(dtype=band.m.dtype),
            coloured,
            coloured | ((reach > _DETAIL) & (independent >= FEW)),
        )
