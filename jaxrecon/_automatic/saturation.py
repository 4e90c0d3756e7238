"""Nodes that are so many, for so few samples, that they could roughly fit any signal."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._base.numerics import power
from .band import Band
from .nodes import JUMP, Nodes
from .standing import Standing
from .weighting import FEW

_SAMPLES_PER_NODE = 5.5  # a step to each half cycle of a wave can have as few
_SOFT_NODE = 1.5  # a blur is a third number, beside the place and the height
_SAMPLES_PER_STEP = 4.0  # twice its two numbers: a wave cannot pass for so few sharp steps
_SMALL = 0.3  # of the largest jump. A smaller one does little harm, and does not count


def saturated(nodes: Nodes, found: Standing) -> Bool[Array, ""]:
    """`nodes` are those of `found`, blurred by their doubt. An exact fit with samples to spare is proof."""
    independent = found.weighting.independent
    count = _large(nodes, found) @ jnp.where(nodes.sharp, 1, _SOFT_NODE).astype(independent.dtype)
    proven = found.weighting.exact & (
        (nodes.terms + nodes.free).sum() + 1 < (found.weighting.weights > 0).sum()
    )
    return (_SAMPLES_PER_NODE * count >= independent) & (independent <= FEW) & ~proven


def arbitrary(nodes: Nodes, band: Band, found: Standing) -> Bool[Array, ""]:
    """Whether saturated nodes are no likelier than the plain sum.

    They are likelier if they are a few sharp steps; or if one is, and the band's end is as loud as they claim.
    """
    large, independent = _large(nodes, found), found.weighting.independent
    steps = (large & nodes.sharp).sum()
    few_steps = (steps == large.sum()) & (_SAMPLES_PER_STEP * steps <= independent)

    claimed = power(found.outcome.findings.jump).mean(axis=1) @ (nodes.free * jnp.exp(-2 * nodes.blur))
    last = band.kept & (abs(band.frequencies) > abs(band.frequencies).max() - 1 / 2)
    shown = (power(band.samples).mean(axis=0) * (2 * np.pi * band.frequencies) ** 2).mean(where=last)
    borne_out = (steps > 0) & (steps < large.sum()) & (claimed <= shown)
    return saturated(nodes, found) & ~few_steps & ~borne_out


def _large(nodes: Nodes, found: Standing) -> Bool[Array, " nodes"]:
    jumps = power(found.outcome.findings.jump).sum(axis=1) * nodes.free
    return nodes.free & ((jumps >= _SMALL**2 * jumps.max()) | (nodes.lead != JUMP))
