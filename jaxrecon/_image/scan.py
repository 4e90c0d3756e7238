"""One image's samples, with all that is known about how they were taken."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._base.numerics import phase_of, power, safe_divide, safe_sqrt
from .._base.status import Status, flag
from .encoding import Encoding, Images, OffLattice, OfReal, OnLattice, Samples, ThroughCoils
from .grid import Grid
from .maps import resampled, rough_phase, typical_gain
from .pattern import Pattern
from .solver import System


class Scanner(eqx.Module):
    """The part that a batch of images shares."""

    pattern: Pattern
    encoding: Encoding
    shift: Float[Array, " 2"] | None  # of the lattice
    sensitivities: Complex[Array, "channels s0 s1"] | None  # as given
    gain: Float[Array, ""]  # what they were divided by
    blind: Float[Array, "1 #m0 #m1"]  # 1 where no channel sees the image
    phase: Inexact[Array, "1 #n0 #n1"]  # that the caller's pixels lack, since it was taken out of the maps
    looseness: Float[Array, ""]  # 0 if the encoding is a mask, and up to 1 for a convolution that is none
    off_diagonal: Float[Array, ""]  # see `OffLattice`
    status: Int[Array, ""]
    real: bool = eqx.field(static=True)
    on_lattice: bool = eqx.field(static=True)

    def __init__(
        self,
        pattern: Pattern,
        on_lattice: bool,
        shift: Float[Array, " 2"] | None,
        sensitivities: Complex[Array, "channels s0 s1"] | None,
        real: bool,
    ):
        on_lattice &= shift is None or not real  # the mirror image of a shifted lattice is another one
        encoding = OnLattice(pattern, shift) if on_lattice else OffLattice(pattern)
        self.pattern, self.shift, self.sensitivities = pattern, shift, sensitivities
        self.real, self.on_lattice = real, on_lattice
        if isinstance(encoding, OffLattice):
            self.looseness, self.off_diagonal = pattern.off_lattice, encoding.off_diagonal
        else:
            self.looseness = self.off_diagonal = jnp.zeros_like(pattern.unit_weight)
        self.gain, self.status = jnp.ones_like(pattern.unit_weight), pattern.status
        self.blind, self.phase = jnp.zeros((1, 1, 1), self.gain.dtype), jnp.ones((1, 1, 1), self.gain.dtype)
        if sensitivities is not None:
            bad = ~(jnp.isfinite(sensitivities).all() & (sensitivities != 0).any())
            maps = jnp.where(bad, 1, sensitivities)
            rough = rough_phase(maps)
            maps = resampled(maps * rough.conj(), pattern.grid)
            if real:  # which is true of the image with the maps as they were given
                maps *= phase_of(resampled(rough, pattern.grid))
            else:
                self.phase = phase_of(resampled(rough, Grid(pattern.grid.shape, (1, 1)))).conj()
            self.gain = typical_gain(maps)
            self.status |= flag(Status.BAD_WEIGHTS, bad)
            encoding = ThroughCoils(encoding, maps / self.gain)
            self.blind = encoding.blind
        self.encoding = OfReal(encoding) if real else encoding

    @property
    def combines(self) -> bool:
        """Whether the channels give one image."""
        return self.sensitivities is not None


class Scan(eqx.Module):
    """The samples on the unit square, scaled so that the image has an rms of about 1."""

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
        right = scanner.encoding.back(self.samples)
        if unseen is not None:
            right += scanner.blind * safe_divide(unseen, self.size)
        self.system = System(scanner.encoding, right, pattern.pixel, scanner.looseness, scanner.off_diagonal)
        self.status = scanner.status | flag(Status.BAD_SAMPLES, (~finite & (pattern.weights > 0)).any())

    @property
    def pattern(self) -> Pattern:
        """The scanner's."""
        return self.scanner.pattern

    def misfit(self, images: Images) -> Samples:
        """What these images leave of the samples."""
        return self.samples - self.scanner.encoding.forward(images)

    def energy(self, samples: Samples) -> Float[Array, ""]:
        """The weighted sum of squares."""
        return (self.pattern.weights * power(samples)).sum()

    def on(self, grid: Grid, kept: Bool[Array, " n"] | None = None) -> "Scan":
        """The `kept` ones of these samples, on another grid. A weight of 1 keeps its meaning."""
        old, scanner = self.pattern, self.scanner
        weights = old.unit_weight * (old.trust if kept is None else old.trust * kept[None])
        pattern = Pattern(old.frequencies / old.fov[None], weights, old.fov, grid)
        scanner = Scanner(pattern, scanner.on_lattice, scanner.shift, scanner.sensitivities, scanner.real)
        return Scan(scanner, self.samples)

    def levelled(self) -> tuple["Scan", Complex[Array, "channels 1 1"]]:
        """The scan of the image less its offset, and that offset: the constant that fits the samples best."""
        scanner, ones = self.scanner, jnp.ones_like(self.system.right[:1])
        flat, axes = scanner.encoding.forward(ones), (0, 1) if scanner.combines else 1
        weighted = self.pattern.weights * flat.conj()
        match, norm = ((weighted * y).sum(axes, keepdims=True) for y in (self.samples, flat))
        offset = safe_divide(match, norm.real)
        offset = offset.real.astype(offset.dtype) if scanner.real else offset
        return Scan(scanner, self.samples - offset * flat, -offset[..., None]), offset[..., None]

    @property
    def unit(self) -> Float[Array, ""]:
        """What a pixel of 1 is in the caller's units."""
        return self.size / self.scanner.gain / self.pattern.fov.prod()
