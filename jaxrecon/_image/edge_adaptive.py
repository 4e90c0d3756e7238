"""`EdgeAdaptive`: the paper's idea for images, whose edges are many, blurred and not known."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._base.arrays import Numbers, whole_number
from .._base.settings import is_share, reals, share
from .._base.status import Status, flag
from .keeping import keeping_samples
from .method import ImageMethod, Picture
from .priors.edges import EdgePrior
from .scan import Scan
from .solving.rounds import solve

_PERCENT = 0.01
_LEAST_CONTRAST = 1e-5  # keeps the weights finite where an image is exactly flat
_MOST_ROUNDS = 1000


class EdgeAdaptive(ImageMethod):
    """Least squares under a prior that smooths along an image's own edges, and not across them.

    It minimises Σ w |A f - y|² + smoothing² Σ (∇f - s)ᴴ (1 + T/contrast²)^-exponent (∇f - s), where s is the
    local slope and T the structure tensor of ∇f - s. Lengths are in cells, the pixels that the band just
    resolves, and sizes are relative to the image's rms, so no setting depends on the scale of the data.
    The sign of a length or a size has no effect, so an optimiser may step through 0.

    Args:
        smoothing: the length over which a flat region is smoothed. Noise needs more.
        contrast: the change per cell, in percent of the rms, from which smoothing gives way.
        exponent: how fast it does. ½ is like total variation, and more sharpens the edges.
        blur: the σ of the mean that makes T. Anatomy and texture suit a wider one.
        reach: the σ of the mean that makes s. A short one lets edges stay soft.
        tolerance: the change per cell, in contrasts, that still counts as slope.
        rounds: how often s and T are renewed. Time grows with it, and the memory of a gradient does not.
        denoise: from 0, which puts all that was measured back into the minimiser, to 1, which puts nothing
            back. Either way the image's offset is set aside first, and sizes are relative to the rest. None
            gives the bare minimiser.

    >>> float(EdgeAdaptive(smoothing=1.5).smoothing)
    1.5
    """

    smoothing: Float[ArrayLike, ""]
    contrast: Float[ArrayLike, ""]
    exponent: Float[ArrayLike, ""]
    blur: Float[ArrayLike, ""]
    reach: Float[ArrayLike, ""]
    tolerance: Float[ArrayLike, ""]
    rounds: int = eqx.field(static=True)
    denoise: Float[ArrayLike, ""] | None
    tunable: ClassVar[tuple[str, ...]] = ("smoothing", "contrast", "exponent", "blur", "reach", "tolerance")

    def __init__(
        self,
        smoothing: Numbers = 0.4,
        contrast: Numbers = 3.0,
        *,
        exponent: Numbers = 0.95,
        blur: Numbers = 0.08,
        reach: Numbers = 1.5,
        tolerance: Numbers = 2.0,
        rounds: int = 14,
        denoise: Numbers | None = None,
    ):
        self.smoothing, self.contrast = reals("smoothing", smoothing), reals("contrast", contrast)
        self.exponent, self.blur = reals("exponent", exponent), reals("blur", blur)
        self.reach, self.tolerance = reals("reach", reach), reals("tolerance", tolerance)
        self.rounds = whole_number("rounds", rounds, 2, _MOST_ROUNDS)
        self.denoise = None if denoise is None else share("denoise", denoise)

    @classmethod
    def of(cls, prior: EdgePrior, denoise: Float[ArrayLike, ""]) -> "EdgeAdaptive":
        """The method with this prior."""
        strength, contrast, exponent, blur, reach, tolerance = jax.tree.leaves(prior)
        return cls(
            jnp.sqrt(strength),
            contrast / _PERCENT,
            exponent=exponent,
            blur=blur,
            reach=reach,
            tolerance=tolerance,
            denoise=denoise,
        )

    def picture(self, scan: Scan) -> Picture:
        smoothing, contrast, *rest = (jnp.asarray(getattr(self, name)) for name in self.tunable)
        prior = EdgePrior(smoothing**2, jnp.hypot(_PERCENT * contrast, _LEAST_CONTRAST), *rest)
        if self.denoise is None:
            return Picture(solve(scan.system, prior, self.rounds).images)
        images = keeping_samples(scan, prior, self.rounds, jnp.asarray(self.denoise, scan.size.dtype))
        return Picture(images, undimmed=True)

    def as_stored(self) -> "EdgeAdaptive":
        return jax.tree.map(abs, self)

    @property
    def follows_guide(self) -> bool:
        return True

    def validity(self) -> Int[Array, ""]:
        finite = jnp.isfinite(jnp.array(jax.tree.leaves(self))).all()
        return flag(Status.BAD_METHOD, ~(finite & is_share(0 if self.denoise is None else self.denoise)))
