"""How the samples were taken: all that a batch of images shares."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._base.numerics import phase_of, power
from .._base.status import Status, flag
from .grid import Grid
from .guide import Guide
from .maps import Maps, resampled, rough_phase, typical_gain
from .operators.base import Images, Operator, Samples, Spectra
from .operators.composed import OfReal, Shifted, ThroughCoils
from .operators.lattice import OnLattice
from .operators.nonuniform import OffLattice, usual_tolerance
from .operators.system import System
from .pattern import Pattern

_BLIND = 0.02  # of the sensitivities' rms, below which no channel is taken to see a pixel


class Scanner(eqx.Module):
    """The operator on the working grid, and the parts that it is composed of."""

    pattern: Pattern
    weights: Float[Array, "#channels n"]  # the operator's. They make AᴴwA about 1 on a full lattice
    fourier: OnLattice | OffLattice
    overhanging: Bool[Array, ""]  # see `border.py`
    shift: Float[Array, " d"] | None  # of the lattice, if there may be one that misses 0
    sensitivities: Maps | None  # as given
    maps: Images | None  # the same on the working grid, with squares that add up to about 1
    gain: Float[Array, ""]  # what they were divided by
    phase: Inexact[Array, "..."]  # that the caller's pixels lack, since it was taken out of the maps
    blind: Float[Array, "1 *size"] | None  # 1 where no channel sees the image
    diagonal: Spectra
    off_lattice: Float[Array, ""]
    status: Int[Array, ""]
    guide: Guide | None
    real: bool = eqx.field(static=True)

    def __init__(
        self,
        pattern: Pattern,
        on_lattice: bool,
        shift: Float[Array, " d"] | None,
        sensitivities: Maps | None,
        real: bool,
    ):
        if real and shift is not None:  # the mirror image of a shifted lattice is another one
            on_lattice, shift = False, None
        self.pattern, self.shift, self.sensitivities, self.real = pattern, shift, sensitivities, real
        self.guide = None
        grid, one = pattern.grid, jnp.ones_like(pattern.unit_weight)
        moved, pixels = jnp.zeros_like(pattern.fov) if shift is None else shift, math.prod(grid.size)
        frequencies, response = pattern.frequencies - moved[None], pattern.response / pixels
        self.weights, self.overhanging = pixels * pattern.weights, jnp.array(False)
        if on_lattice:
            self.fourier, self.off_lattice = (
                OnLattice(frequencies, grid.size, response, self.weights),
                0 * one,
            )
        else:
            spans = grid.spans(False, one.dtype)
            self.fourier = OffLattice(frequencies, spans, response, self.weights, usual_tolerance(one.dtype))
            self.off_lattice = pattern.off_lattice(moved)

        self.maps, self.gain, self.phase, self.blind, self.status = None, one, one, None, pattern.status
        if sensitivities is not None:
            bad = ~(jnp.isfinite(sensitivities).all() & (sensitivities != 0).any())
            maps = jnp.where(bad, 1, sensitivities)
            rough = rough_phase(maps)
            maps = resampled(maps * rough.conj(), grid)
            if real:  # which is true of the image with the maps as they were given
                maps *= phase_of(resampled(rough, grid))
            else:
                self.phase = phase_of(resampled(rough, Grid.plain(grid.shape))).conj()
            self.gain = typical_gain(maps)
            self.maps = maps / self.gain
            self.blind = jnp.exp(-power(self.maps).sum(axis=0, keepdims=True) / _BLIND**2)
            self.status |= flag(Status.BAD_WEIGHTS, bad)
        self.diagonal = self.operator.diagonal() + (0 if self.blind is None else self.blind.mean())

    @property
    def operator(self) -> Operator:
        """From the working pixels to the samples."""
        operator: Operator = self.fourier
        if self.shift is not None:
            operator = Shifted(operator, self.shift, self.pattern.grid.size)
        if self.maps is not None:
            operator = ThroughCoils(operator, self.maps)
        return OfReal(operator) if self.real else operator

    @property
    def on_lattice(self) -> bool:
        """Whether the frequencies are known to form one."""
        return isinstance(self.fourier, OnLattice)

    @property
    def combines(self) -> bool:
        """Whether the channels give one image."""
        return self.maps is not None

    def gridded(self, samples: Samples) -> Images:
        """Aᴴw: the plain image of some samples."""
        return self.operator.adjoint(self.weights * samples)

    def system(self, right: Images) -> System:
        """The normal equations with this right side."""
        off_diagonal = self.fourier.off_diagonal if isinstance(self.fourier, OffLattice) else self.off_lattice
        return System(
            self.operator,
            right,
            self.diagonal,
            self.blind,
            self.pattern.pixel,
            self.off_lattice,
            off_diagonal,
            None if self.guide is None else self.guide.edges(self.pattern),
        )

    def guided(self, guide: Guide | None) -> "Scanner":
        """With this guide's edges on offer to the prior."""
        return eqx.tree_at(lambda old: old.guide, self, guide, is_leaf=lambda leaf: leaf is None)

    def placed(self, overhanging: Bool[Array, ""]) -> "Scanner":
        """With the border here or there. On a lattice that makes no difference."""
        if self.on_lattice:
            return self
        spans = self.pattern.grid.spans(overhanging, self.gain.dtype)
        return eqx.tree_at(lambda old: (old.fourier.spans, old.overhanging), self, (spans, overhanging))
