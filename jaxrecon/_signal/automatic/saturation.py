"""Nodes that are so many, for so few samples, that they could roughly fit any signal."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base.numerics import power
from .band import Band
from .nodes import JUMP, Nodes
from .standing import Standing
from .weighting import FEW

_SAMPLES_PER_NODE = 5.5  # a step to each half cycle of a wave can have as few
_SOFT_NODE = 1.5  # a blur is a third number, beside the place and the height
_SMALL = 0.3  # of the largest jump. A smaller one does little harm, and does not count
_PROOF = 1e-4  # a misfit, next to a peak of 1, that no rough fit gets down to
_CLOSE = 1e-2  # above this misfit, small and soft nodes only patch a rough fit, and count as steps
_SAMPLES_PER_STEP = 4.0  # twice its two numbers
_BOX = 2  # steps. It takes three to mimic a cycle of a wave


def saturated(nodes: Nodes, found: Standing) -> Bool[Array, ""]:
    """`nodes` are those of `found`, blurred by their doubt. A close fit with samples to spare is proof."""
    independent, weights = found.weighting.independent, found.weighting.weights
    count = _large(nodes, found) @ jnp.where(nodes.sharp, 1, _SOFT_NODE).astype(independent.dtype)
    spare = (weights > 0).sum() - (nodes.terms + nodes.free).sum()
    proven = found.weighting.below(_PROOF**2) & (spare > 1)
    return (_SAMPLES_PER_NODE * count >= independent) & (independent <= FEW) & ~proven


def arbitrary(nodes: Nodes, band: Band, found: Standing) -> Bool[Array, ""]:
    """Whether saturated nodes are no likelier than the plain sum.

    A box is likelier. So are nodes of which most are a few sharp steps, if the band's end is as loud as they
    would make it beyond. A band that is narrow and dense has no plain sum to fall back on.
    """
    large = _large(nodes, found)
    steps, others = ((large & kind).sum(dtype=band.m.dtype) for kind in (nodes.sharp, ~nodes.sharp))
    counted = jnp.where(found.weighting.below(_CLOSE**2), steps, nodes.free.sum(dtype=steps.dtype))
    few = (steps > others) & (_SAMPLES_PER_STEP * counted <= found.weighting.independent)
    box = (steps <= _BOX) & (others == 0)
    claimed = power(found.outcome.findings.jump).mean(axis=1) @ (nodes.free * jnp.exp(-2 * nodes.blur))
    return (
        saturated(nodes, found)
        & (band.count <= FEW + 1)
        & ~(few & (box | (claimed <= _power_of_jumps(band))))
    )


def _power_of_jumps(band: Band) -> Float[Array, ""]:
    """The sum of their squares, as the last samples show it."""
    last = band.kept & (abs(band.frequencies) > abs(band.frequencies).max() - 1 / 2)
    return (power(band.samples).mean(axis=0) * (2 * np.pi * band.frequencies) ** 2).mean(where=last)


def _large(nodes: Nodes, found: Standing) -> Bool[Array, " nodes"]:
    jumps = power(found.outcome.findings.jump).sum(axis=1) * nodes.free
    return nodes.free & ((jumps >= _SMALL**2 * jumps.max()) | (nodes.lead != JUMP))
