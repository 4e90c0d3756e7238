"""One image's samples, with all that is known about how they were taken."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._base.numerics import epsilon, power, safe_divide, safe_sqrt
from .._base.status import Status, flag
from .grid import Grid
from .guide import Guide
from .operators.base import Images, Samples
from .operators.system import System
from .pattern import Pattern
from .scanner import Scanner


class Scan(eqx.Module):
    """The samples on the unit square or cube, scaled so that the image has an rms of about 1."""

    scanner: Scanner
    samples: Samples
    size: Float[Array, ""]  # what the samples were divided by
    system: System
    status: Int[Array, ""]
    whole: Float[Array, ""] | None  # the rms of the image that this one is what is left of

    def __init__(
        self, scanner: Scanner, samples: Samples, unseen: Images | None = None, whole: Array | None = None
    ):
        """`unseen` is the image where no channel sees it. By default that is 0.

        A remainder is scaled as its `whole` is, so that a prior's settings keep their meaning.
        """
        pattern, finite = scanner.pattern, jnp.isfinite(samples)
        samples = jnp.where(finite & (pattern.weights > 0), samples, 0)
        peak = abs(samples).max() if whole is None else jnp.maximum(abs(samples).max(), whole)
        peak = jax.lax.stop_gradient(peak)  # keeps the squares within range
        samples = safe_divide(samples, peak)
        rms = safe_sqrt((pattern.areas[None] * power(samples)).sum())  # by Parseval's theorem
        rms = rms if whole is None else jnp.maximum(rms, safe_divide(whole, peak))
        self.whole = None if whole is None else safe_divide(whole, peak * rms)
        self.scanner, self.samples, self.size = scanner, safe_divide(samples, rms), peak * rms
        right = scanner.gridded(self.samples)
        if unseen is not None and scanner.blind is not None:
            right += scanner.blind * safe_divide(unseen, self.size)
        self.system = scanner.system(right)
        self.status = scanner.status | flag(Status.BAD_SAMPLES, (~finite & (pattern.weights > 0)).any())

    @property
    def pattern(self) -> Pattern:
        """The scanner's."""
        return self.scanner.pattern

    def misfit(self, images: Images) -> Samples:
        """What these images leave of the samples."""
        return self.samples - self.scanner.operator.forward(images)

    def energy(self, samples: Samples) -> Float[Array, ""]:
        """The weighted sum of squares."""
        return (self.pattern.weights * power(samples)).sum()

    def on(self, grid: Grid, kept: Bool[Array, " n"] | None = None) -> "Scan":
        """The `kept` ones of these samples, on another grid. A weight of 1 keeps its meaning."""
        old, scanner = self.pattern, self.scanner
        weights = old.unit_weight * (old.trust if kept is None else old.trust * kept[None])
        pattern = Pattern(old.frequencies / old.fov[None], weights, old.fov, grid)
        other = Scanner(pattern, scanner.on_lattice, scanner.shift, scanner.sensitivities, scanner.real)
        return Scan(other.placed(scanner.overhanging).guided(scanner.guide), self.samples, whole=self.whole)

    def levelled(self) -> tuple["Scan", Inexact[Array, "channels *ones"]]:
        """The scan of the image less its offset, and that offset: the constant that fits the samples best."""
        scanner, ones = self.scanner, jnp.ones_like(self.system.right[:1])
        flat, axes = scanner.operator.forward(ones), (0, 1) if scanner.combines else 1
        weighted = self.pattern.weights * flat.conj()
        match, norm = ((weighted * y).sum(axes, keepdims=True) for y in (self.samples, flat))
        offset = safe_divide(match, norm.real * (norm.real > epsilon(norm) ** 0.5))  # 0 if no sample shows it
        offset = offset.real if scanner.real else offset
        level = self.per_image(offset)
        return Scan(scanner, self.samples - offset * flat, -level, self.whole), level

    def guided(self, guide: Guide) -> "Scan":
        """With this guide's edges on offer to the prior."""
        scanner = self.scanner.guided(guide)
        return eqx.tree_at(
            lambda old: (old.scanner, old.system), self, (scanner, scanner.system(self.system.right))
        )

    def without(self, samples: Samples) -> "Scan":
        """The remainder, once a part of the image with these samples is known."""
        return Scan(self.scanner, self.samples - samples, whole=self.levelled()[0].size)

    def per_image(self, numbers: Inexact[Array, "..."]) -> Inexact[Array, "#channels *ones"]:
        """A number for each channel, or one for all, in a shape that multiplies images."""
        return numbers.reshape(-1, *[1] * len(self.pattern.fov))

    @property
    def unit(self) -> Float[Array, ""]:
        """What a pixel of 1 is in the caller's units."""
        return self.size / self.scanner.gain / self.pattern.fov.prod()
