"""One image's samples, with all that is known about how they were taken."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._base.numerics import power, safe_divide, safe_sqrt
from .._base.status import Status, flag
from .encoding import Encoding, Images, OffLattice, OfReal, OnLattice, Samples, ThroughCoils
from .grid import Grid
from .pattern import Pattern
from .solver import System


class Scanner(eqx.Module):
    """The part that a batch of images shares."""

    pattern: Pattern
    encoding: Encoding
    gain: Float[Array, ""]  # what the sensitivities were divided by
    looseness: Float[Array, ""]  # 0 if the encoding is a mask, and up to 1 for a convolution that is none
    off_diagonal: Float[Array, ""]  # see `OffLattice`
    status: Int[Array, ""]
    real: bool = eqx.field(static=True)
    combines: bool = eqx.field(static=True)  # the channels give one image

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
        self.pattern, self.real, self.combines = pattern, real, sensitivities is not None
        if isinstance(encoding, OffLattice):
            self.looseness, self.off_diagonal = pattern.off_lattice, encoding.off_diagonal
        else:
            self.looseness = self.off_diagonal = jnp.zeros_like(pattern.unit_weight)
        self.gain, self.status = jnp.ones_like(pattern.unit_weight), pattern.status
        if sensitivities is not None:
            bad = ~(jnp.isfinite(sensitivities).all() & (sensitivities != 0).any())
            maps = _resampled(jnp.where(bad, 1, sensitivities), pattern.grid)
            self.gain = _typical(maps)
            self.status |= flag(Status.BAD_WEIGHTS, bad)
            encoding = ThroughCoils(encoding, maps / self.gain)
        self.encoding = OfReal(encoding) if real else encoding


class Scan(eqx.Module):
    """The samples on the unit square, scaled so that the image has an rms of about 1."""

    scanner: Scanner
    samples: Samples
    size: Float[Array, ""]  # what the samples were divided by
    system: System
    status: Int[Array, ""]

    def __init__(self, scanner: Scanner, samples: Samples):
        pattern, finite = scanner.pattern, jnp.isfinite(samples)
        samples = jnp.where(finite & (pattern.weights > 0), samples, 0)
        peak = jax.lax.stop_gradient(abs(samples).max())  # keeps the squares within range
        samples = safe_divide(samples, peak)
        rms = safe_sqrt((pattern.areas[None] * power(samples)).sum())  # by Parseval's theorem
        self.scanner, self.samples, self.size = scanner, safe_divide(samples, rms), peak * rms
        right = scanner.encoding.back(self.samples)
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

    @property
    def unit(self) -> Float[Array, ""]:
        """What a pixel of 1 is in the caller's units."""
        return self.size / self.scanner.gain / self.pattern.fov.prod()


def _typical(maps: Images) -> Float[Array, ""]:
    """The root sum of squares of the maps, as a mean over where they are not 0."""
    peak = jax.lax.stop_gradient(abs(maps).max())
    powers = power(maps / peak).sum(axis=0)
    return peak * jnp.sqrt((powers**2).sum() / powers.sum())


def _resampled(maps: Complex[Array, "channels s0 s1"], grid: Grid) -> Images:
    """At the working pixels. The maps' own pixels are centred as those of any image are."""
    for axis in (1, 2):
        count = maps.shape[axis]
        index, weights = _cubic(grid.centres(axis - 1) * count + count // 2, count)
        near = jnp.moveaxis(maps, axis, -1)[..., index]
        maps = jnp.moveaxis((near * weights[None, None].astype(maps.real.dtype)).sum(axis=-1), -1, axis)
    return maps


def _cubic(
    places: Float[np.ndarray, " p"], count: int
) -> tuple[Int[np.ndarray, "p 4"], Float[np.ndarray, "p 4"]]:
    """The neighbours of each place among `count` points, and their Lagrange weights."""
    taps = min(count, 4)
    first = np.clip(np.floor(places).astype(int) - (taps - 1) // 2, 0, count - taps)
    others = [[other for other in range(taps) if other != tap] for tap in range(taps)]
    t = (places - first)[:, None]
    weights = [np.prod((t - rest) / (tap - np.array(rest)), axis=1) for tap, rest in enumerate(others)]
    return first[:, None] + np.arange(taps), np.stack(weights, axis=1)
