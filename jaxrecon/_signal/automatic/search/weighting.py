"""How much each sample counts in a round of the search: one over the residual's spectrum."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ...._base.numerics import epsilon, power, rounded, safe_divide
from ..band import Band
from ..criterion import FEW
from ..spectrum import Bins, Spectrum, rounding_level

_WHITENING_EXPONENT = 1.2  # above 1, since a remainder is not random, and mimics edges better than noise
_ABOVE_NOISE = 3.0  # a bin of so many times the noise holds something smooth
_DETAIL = 12.0  # cycles per domain, from which a smooth remainder can look like a node
_MIDDLE = 0.4  # of the band. A spectrum that has twice the top's level there has not reached the noise


class Weighting(NamedTuple):
    """The weights that a residual calls for."""

    weights: Float[Array, " n"]
    amplitude: Float[Array, ""]  # the size to expect of a jump's first term
    independent: Float[Array, ""]  # how many independent samples there are
    log_variance: Float[Array, ""]  # summed over the samples: the residual's negative log likelihood
    coloured: Bool[Array, ""]  # much of the band is remainder, and not noise
    detailed: Bool[Array, ""]  # the remainder reaches far enough to mimic a node

    @classmethod
    def of(
        cls,
        band: Band,
        bins: Bins,
        residual: Complex[Array, "channels n"],
        dof: Float[Array, " n"],
        outliers: Bool[Array, " n"],
    ) -> "Weighting":
        """`dof` is that of the fit that left `residual`."""
        floor, used = rounding_level(band.m), band.high & ~outliers
        dof, count = used * jnp.where(dof > 0, dof, 1), used.sum(dtype=band.m.dtype)
        spectrum = Spectrum.of(band, bins, residual, dof)
        levels = spectrum.levels + floor
        noise = levels[-1]
        shape = bins.at_samples(rounded(levels / noise))
        variance = rounded(noise) * jnp.minimum(rounded(shape**_WHITENING_EXPONENT, 2), 1 / floor)

        incoherent = jnp.where(spectrum.coherent > 0, safe_divide(spectrum.totals, spectrum.coherent), 1)
        independent = incoherent[bins.index] @ used.astype(count.dtype)
        jumps = safe_divide(power(band.samples).mean(axis=0) @ (used * band.relative**2), count)
        coloured = (levels[(_MIDDLE**0.5 * bins.count).astype(int)] > 2 * noise) & (independent >= FEW)
        reach = band.m * ((levels > _ABOVE_NOISE * noise).sum(dtype=levels.dtype) / bins.count) ** 2
        return cls(
            used * band.weights / variance,
            2 * rounded(jnp.sqrt(jumps) + epsilon(jumps)),
            independent,
            band.high @ jnp.log(bins.at_samples(levels)),
            coloured,
            coloured | ((reach > _DETAIL) & (independent >= FEW)),
        )

    @property
    def noise(self) -> Float[Array, ""]:
        """The residual's variance where it is least."""
        return safe_divide(1, self.weights.max())
