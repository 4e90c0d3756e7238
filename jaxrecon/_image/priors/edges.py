"""An image keeps to its local slope s, except across its own edges.

The penalty at a pixel is (∇f - s)ᴴ W (∇f - s). W is a falling function of the structure tensor T, the local
mean of (∇f - s)(∇f - s)ᴴ over all channels. So it smooths along an edge, and leaves the jump across it free.

A guide's edges count in T as those of one more channel. And s gains the guide's gradient, times the height
that the image's own jump has there. So an edge takes the guide's place and profile, but never its contrast.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.numerics import epsilon, rescaled
from ..operators.base import Images
from ..operators.system import System
from .base import Penalty, Prior
from .differences import Field, Pixel, between, blurred, gradient
from .gradient_penalty import GradientPenalty
from .tensor import structure

Setting = Float[Array, ""] | float
_LEAST_CALM = 1e-3  # where a whole neighbourhood is less calm than this, the slope fades to 0
_FIRST_CONTRAST = 0.25  # at which the first round sees almost no edges, and so none that ringing made up
# Off a lattice the border is barely determined. What a weak prior let grow there would later pass for edges.
_FIRST_STRENGTH = 0.4
_OFFERED = 0.3  # of the rms: the jump that a guide's edge counts as. A higher one lets more noise through
_GUIDE_REACH = 0.4  # cells, within which a jump has one height. Edges that are further apart do not mix
_LEAST_GUIDE = 0.1  # its squared gradient, below which it is not followed. An edge has about 5


class EdgePrior(Prior):
    """With the settings of `EdgeAdaptive`. It remembers the slope."""

    strength: Setting
    contrast: Setting
    exponent: Setting
    blur: Setting
    reach: Setting
    tolerance: Setting

    def start(self, system: System) -> Field:
        return jnp.stack([jnp.zeros_like(system.right)] * len(system.pixel))

    def penalty(
        self, system: System, images: Images, memory: Field, progress: Float[Array, ""]
    ) -> tuple[Penalty, Field]:
        """The contrast falls from round to round, so that the strongest edges are found first."""
        contrast = self.contrast * (1 + (_FIRST_CONTRAST / self.contrast) ** 2) ** ((1 - progress) / 2)
        strength = self.strength * self.contrast ** (2 * self.exponent)
        strength += _FIRST_STRENGTH * system.off_lattice * (1 - progress) * contrast ** (2 * self.exponent)

        pixel, field = system.pixel, gradient(images, system.pixel)
        slope = local_slope(field, memory, self.tolerance * contrast, self.reach, pixel)
        expected, change = slope, field - slope
        if system.guide is not None:
            expected = slope + _along_guide(change, system.guide, pixel)
            change = jnp.concatenate([field - expected, _OFFERED * system.guide.astype(field.dtype)], axis=1)
        weights = structure(change).spread(self.blur, pixel).inverse_power(contrast**2, self.exponent)
        return GradientPenalty(weights.scaled(strength), pixel, expected), slope


def _along_guide(change: Field, guide: Field, pixel: Pixel) -> Field:
    """The local multiple of the guide's gradient that is nearest to each channel's."""
    match, norm = (
        blurred(rescaled(field, guide).sum(axis=0), _GUIDE_REACH, pixel) for field in (change, guide)
    )
    return rescaled(rescaled(match, 1 / (norm + _LEAST_GUIDE))[None], guide)


def local_slope(field: Field, old: Field | float, tolerance: Setting, reach: Setting, pixel: Pixel) -> Field:
    """The local mean of a gradient, over where it has kept to the `old` slope. That leaves the edges out."""
    calm = 1 / (1 + structure(field - old).trace / (tolerance**2 + epsilon(pixel) ** 2))
    weights = jnp.stack([between(calm, axis) for axis in range(len(pixel))])
    sums, totals = blurred(rescaled(field, weights), reach, pixel), blurred(weights, reach, pixel)
    return rescaled(sums, 1 / (totals + _LEAST_CALM))
