"""`Auto`: the method that chooses another's settings."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._base.arrays import Numbers, whole_number
from .._base.numerics import safe_divide
from .._base.settings import is_share, reals, share
from .._base.status import Status, flag
from .._image.choice import choose
from .._image.edge_adaptive import EdgeAdaptive
from .._image.method import ImageMethod, Picture
from .._image.scan import Scan
from .._signal.automatic.auto import SignalAuto
from .._signal.automatic.search.found import DEFAULT_EDGES, MAX_EDGES


class Auto(SignalAuto, ImageMethod):
    """Let each signal choose the settings of a `Hybrid`, and each image those of an `EdgeAdaptive`.

    `result.method` then holds them. Derivatives hold that choice fixed.

    Args:
        noise: the rms noise of a sample of weight 1, in the samples' units. By default estimated.
        max_edges: the most edges between the pieces of a signal. Further jumps become features.
        denoise: for images. 0 keeps the samples, noise and all, and only supplies what was not measured.
            1 aims at the least error, and may smooth faint detail away. Signals are always denoised.
    """

    denoise: Float[ArrayLike, ""]

    def __init__(
        self, noise: Numbers | None = None, *, max_edges: int = DEFAULT_EDGES, denoise: Numbers = 0.0
    ):
        self.noise = None if noise is None else reals("noise", noise)
        self.max_edges = whole_number("max_edges", max_edges, 1, MAX_EDGES)
        self.denoise = share("denoise", denoise)

    def picture(self, scan: Scan) -> Picture:
        chosen, noise = self.chosen_for(scan)
        status = flag(Status.BEYOND_GRID, ~scan.pattern.grid.suits_trials(scan.pattern.cells))
        return chosen.picture(scan)._replace(chosen=chosen, noise=noise, status=status)

    def chosen_for(self, scan: Scan) -> tuple[EdgeAdaptive, Float[Array, ""]]:
        """The method for an image, and the noise in the caller's units."""
        size = jax.lax.stop_gradient(scan.size)
        stated = None if self.noise is None else safe_divide(jnp.asarray(self.noise, size.dtype), size)
        prior, noise = choose(scan, stated, self.denoise)
        return EdgeAdaptive.of(prior, self.denoise), noise * size

    @property
    def follows_guide(self) -> bool:
        return True

    def validity(self) -> Int[Array, ""]:
        noise = jnp.asarray(0 if self.noise is None else self.noise)
        return flag(Status.BAD_METHOD, ~(jnp.isfinite(noise) & (noise >= 0) & is_share(self.denoise)))
