"""Features: what is singular in a signal, and yet no sharp edge between two pieces.

Each is a point mass (order 0), a step (1) or a kink (2), blurred by a Gaussian. They are fitted beside
the polynomials, so that a soft edge or a narrow peak neither rings nor bends the pieces.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..._base.numerics import safe_divide, safe_sqrt, turn

UNUSED = -1  # the order of a row that is only padding
_NARROWEST_PEAK = 0.16  # cells. A mass has no values of its own, and the samples cannot tell this from 0
_SERIES_BELOW = 0.05  # where the closed forms start to cancel, and four terms of a series are exact


class Features(eqx.Module):
    """On the unit domain. Each is scaled so that a coefficient of 1 changes the signal by about 1."""

    position: Float[Array, " f"]
    variance: Float[Array, " f"]  # of the blur
    order: Float[Array, " f"]
    m: Float[Array, ""]

    @classmethod
    def of(cls, rows: Float[ArrayLike, "f 3"] | None, m: Float[Array, ""]) -> "Features":
        """From a method's `features`, whose places are fractions of the domain."""
        place, variance, order = jnp.asarray(np.zeros((0, 3)) if rows is None else rows, m.dtype).T
        return cls(place - 0.5, variance, order, m)

    def __len__(self) -> int:
        return len(self.order)

    @property
    def used(self) -> Bool[Array, " f"]:
        """Which rows are not padding."""
        return self.order != UNUSED

    def transforms(self, frequencies: Float[Array, " n"]) -> Complex[Array, "f n"]:
        """Those of the sharp functions, cut off at the domain's end, plus what the blur changes."""
        omega, variance = 2 * np.pi * frequencies[None, :], self.variance[:, None]
        half = (0.5 - self.position[:, None]) / 2  # of the stretch to the end
        wave, middle = turn(-jnp.outer(self.position, frequencies)), turn(-half * frequencies[None, :])
        exponent = variance * omega**2 / 2
        bend = variance / 2 * _expm1_over(-exponent)  # (1 - blur)/ω²
        j0, j1 = _first_bessels(half * omega)
        step = 2 * half * middle * j0 + 1j * omega * bend
        kink = 2 * half**2 * middle * (j0 - 1j * j1) + bend
        return wave * self._select(jnp.exp(-exponent), step, kink)

    def values(self, position: Float[Array, " p"]) -> Float[Array, "f p"]:
        """Each feature at these places."""
        offset = position[None, :] - self.position[:, None]
        least = jnp.where(self.order == 0, (_NARROWEST_PEAK / self.m) ** 2, 0)
        sigma = safe_sqrt(jnp.maximum(self.variance, least))[:, None]
        z = safe_divide(offset, sigma)
        bell = jnp.exp(-(z**2) / 2) / (2 * np.pi) ** 0.5
        step = jnp.where(sigma > 0, ndtr(z), offset >= 0)
        return self._select(safe_divide(bell, sigma), step, offset * step + sigma * bell)

    def _select(self, mass: Array, step: Array, kink: Array) -> Array:
        order = self.order[:, None]
        return jnp.select([order == 0, order == 1, order == 2], [mass / self.m, step, kink * self.m])


def _expm1_over(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """(exp z - 1)/z."""
    small = abs(z) < _SERIES_BELOW**3
    return jnp.where(small, 1 + z / 2 * (1 + z / 3 * (1 + z / 4)), jnp.expm1(z) / jnp.where(small, 1, z))


def _first_bessels(z: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """j₀ and j₁, without the loops of `spherical_bessel`."""
    small, s = abs(z) < _SERIES_BELOW, z**2
    divisor = jnp.where(small, 1, z)
    j0 = jnp.where(small, 1 - s / 6 * (1 - s / 20 * (1 - s / 42)), jnp.sin(z) / divisor)
    return j0, jnp.where(
        small, z / 3 * (1 - s / 10 * (1 - s / 28 * (1 - s / 54))), (j0 - jnp.cos(z)) / divisor
    )
