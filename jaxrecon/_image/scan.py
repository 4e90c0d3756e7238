"""One image's samples, with all that is known about how they were taken."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._base.numerics import epsilon, power, safe_divide, safe_sqrt
from .._base.status import Status, flag
from .grid import Grid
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

    def __init__(self, scanner: Scanner, samples: Samples, unseen: Images | None = None):
        """`unseen` is the image where no channel sees it. By default that is 0."""
        pattern, finite = scanner.pattern, jnp.isfinite(samples)
        samples = jnp.where(finite & (pattern.weights > 0), samples, 0)
        peak = jax.lax.stop_gradient(abs(samples).max())  # keeps the squares within range
        samples = safe_divide(samples, peak)
        rms = safe_sqrt((pattern.areas[None] * power(samples)).sum())  # by Parseval's theorem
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
        return Scan(other.placed(scanner.overhanging), self.samples)

    def levelled(self) -> tuple["Scan", Inexact[Array, "channels *ones"]]:
        """The scan of the image less its offset, and that offset: the constant that fits the samples best."""
        scanner, ones = self.scanner, jnp.ones_like(self.system.right[:1])
        flat, axes = scanner.operator.forward(ones), (0, 1) if scanner.combines else 1
        weighted = self.pattern.weights * flat.conj()
        match, norm = ((weighted * y).sum(axes, keepdims=True) for y in (self.samples, flat))
        offset = safe_divide(match, norm.real * (norm.real > epsilon(norm) ** 0.5))  # 0 if no sample shows it
        offset = offset.real if scanner.real else offset
        level = self.per_image(offset)
        return Scan(scanner, self.samples - offset * flat, -level), level

    def per_image(self, numbers: Inexact[Array, "..."]) -> Inexact[Array, "#channels *ones"]:
        """A number for each channel, or one for all, in a shape that multiplies images."""
        return numbers.reshape(-1, *[1] * len(self.pattern.fov))

    @property
    def unit(self) -> Float[Array, ""]:
        """What a pixel of 1 is in the caller's units."""
        return self.size / self.scanner.gain / self.pattern.fov.prod()
