"""Blur or drop the nodes that the samples do not pin down: a sharp edge in the wrong place does most harm."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...._base.numerics import epsilon, power, rounded
from ..band import Band
from ..criterion import FEW, FEWEST
from ..spectrum import NEGLIGIBLE
from .nodes import JUMP, KINK, MASS, SOFT, Nodes
from .step import IN_DOUBT, PerNode
from .weighting import Weighting

_EXACT = 1.1  # the power of the rounding unit that a variance is below if just over half of the digits fit
_INFLATION = 15.0  # the blur that a node in doubt gets, over the variance of its place
_MOST_ADDED = 3.0  # a blur that leaves no more detail than the band has
_END_CELLS, _END_SHARE = 8.0, 0.035  # within both of which a wave that runs into an end draws masses
_AT_THE_END = 1.5  # cells, within which a node and an end show as one peak
_STRETCH = 0.1  # of the band, to each side of its middle and of its top
_DIED_OUT = 0.003  # the top's power over the middle's. A jump leaves 0.3, and a kink 0.1
_SAMPLES_PER_UNKNOWN = 2.75  # with no more than these, steps could mimic any wave
_SAMPLES_PER_STEP = 4.0  # twice its two unknowns
_MINOR = 0.3  # of the largest jump. A smaller one does little harm


def vetted(
    nodes: Nodes, per_node: PerNode, weighting: Weighting, band: Band
) -> tuple[Nodes, Bool[Array, ""]]:
    """The nodes that can be trusted, and whether those are so many that they could roughly fit any signal."""
    few, exact = weighting.independent < FEW, weighting.noise < epsilon(band.m) ** _EXACT
    poor_fit = (weighting.coloured | (per_node.local_misfit > IN_DOUBT)) & ~exact
    # The mean of a step whose place is uncertain is a blurred step.
    blur = jnp.minimum(_INFLATION * per_node.place_variance, _MOST_ADDED)
    uncertain = nodes.free & (few | (poor_fit & (nodes.order != KINK))) & (blur > SOFT)
    added = jnp.where(uncertain, SOFT * rounded(jnp.maximum(blur / SOFT, 1)), 0)
    nodes = dataclasses.replace(nodes, blur=nodes.blur + added)

    # A wave that fills the band passes for noise, and where an end cuts it off, for a row of masses.
    beside_end = 0.5 - abs(nodes.position) < jnp.minimum(_END_CELLS / band.m, _END_SHARE)
    masses = nodes.free & (nodes.order == MASS)
    spurious = ~exact & ((masses & (masses & beside_end).any()) | (weighting.coloured & _dies_out(band)))
    # Where a signal is steep at an end, the piece's own polynomial follows it better than a doubtful node.
    spurious |= uncertain & ~few & (0.5 - abs(nodes.position) < _AT_THE_END / band.m)
    overfitted, arbitrary = _overfitting(nodes, per_node, weighting, band)
    terms = jnp.where(nodes.free & (spurious | arbitrary), 0, nodes.terms)
    return dataclasses.replace(nodes, terms=terms), overfitted & ~arbitrary


def _dies_out(band: Band) -> Bool[Array, ""]:
    """Whether the spectrum falls faster than any node's. Then nothing rings, and nodes only mimic a wave."""
    top, middle = (band.kept & (abs(abs(band.relative) - at) < _STRETCH) for at in (1 - _STRETCH, 0.5))
    powers = band.powers(band.samples)
    return powers @ top < _DIED_OUT * (powers @ middle)


def _overfitting(
    nodes: Nodes, per_node: PerNode, weighting: Weighting, band: Band
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the nodes could roughly fit any signal; and whether the plain Fourier sum is then likelier.

    A negligible misfit, with samples to spare, proves them right.
    """
    heights, samples = power(per_node.jumps).sum(axis=1) * nodes.free, weighting.independent
    major = nodes.free & ((heights >= _MINOR**2 * heights.max()) | (nodes.order != JUMP))
    # A blur is a third unknown. But the fewest samples pin down no node, so there all are blurred.
    unknowns = (major * jnp.where(nodes.sharp | (samples <= FEWEST), 2, 3)).sum(dtype=samples.dtype)
    overfitted = (_SAMPLES_PER_UNKNOWN * unknowns >= samples) & (samples <= FEW)
    overfitted &= (weighting.noise > NEGLIGIBLE**2) | (nodes.unknowns + 1 >= (weighting.weights > 0).sum())
    # A box is likelier even so, and a few sharp steps if the band's end is as loud as they would make it.
    last = band.kept & (abs(band.frequencies) > band.m - 1 / 2)
    loudness = (power(band.samples).sum(axis=0) * (2 * np.pi * band.frequencies) ** 2).mean(where=last)
    borne_out = (major.sum() <= 2) | (heights @ jnp.exp(-2 * nodes.blur) <= loudness)
    mostly_steps = (major & nodes.sharp).sum() > (major & ~nodes.sharp).sum()
    plausible = (
        borne_out & mostly_steps & (_SAMPLES_PER_STEP * nodes.free.sum(dtype=samples.dtype) <= samples)
    )
    # A narrow, dense band has no plain sum to fall back on.
    return overfitted, overfitted & ~plausible & (band.count <= FEW + 1)
