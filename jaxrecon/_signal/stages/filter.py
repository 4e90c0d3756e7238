"""Stage 2, the adaptive filter: each point gets the HDAF that suits its distance from an edge.

At d cells from an edge the filter has γ² = αd and order p = κd (the paper's equation 3.5). It is flat
over more of the band as d grows, while its mollifier stays clear of the edge.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._base.numerics import softmin
from ..problem.layout import Pieces, Points
from .hdaf import transfer

# Beyond this many cells the default filter has nothing more to gain, and a higher order only costs.
FAR = 24.0
# The paper's constants suit a domain of length 2π. At α = 2π the mollifier's decay in space,
# exp(-2π²d/α), matches the filter's decay in frequency, exp(-αd/2), on a domain of length 1.
ALPHA = 2 * math.pi
KAPPA = 1.2  # puts the cut-off √(2κ/α) m at the paper's 0.6 m


class PointFilters(eqx.Module):
    """One filter per point: σ(λ) = `transfer`(order, rate · λ²)."""

    position: Float[Array, "*p"]
    order: Float[Array, "*p"]
    rate: Float[Array, "*p"]

    def __call__(self, frequencies: Float[Array, " n"]) -> Float[Array, " n"]:
        """The filter of a single point."""
        return transfer(self.order, self.rate * frequencies**2)


def adapt(
    pieces: Pieces,
    points: Points,
    m: Float[Array, ""],
    alpha: Float[ArrayLike, "#pieces"],
    kappa: Float[ArrayLike, "#pieces"],
    *,
    smooth: bool,
    capped: bool,
) -> PointFilters:
    """Choose each point's filter. Without `smooth`, the order is rounded down, as in the paper."""
    # Rounding can put a point a hair outside its piece. At exactly 0 the slope is the inner one.
    left, right = (jnp.where(d >= 0, d * m, 0) for d in pieces.distances(points))
    cells = softmin(left, right) if smooth else jnp.minimum(left, right)
    if capped:
        cells = softmin(cells, jnp.full_like(cells, FAR))
    order = pieces.each(kappa)[points.piece] * cells
    order = order if smooth else jnp.floor(order + 1e-10)  # an exact 3 must not be rounded to 2
    return PointFilters(points.position, order, pieces.each(alpha)[points.piece] * cells / (2 * m**2))
