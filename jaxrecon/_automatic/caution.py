"""Blur the nodes that the samples do not pin down: a sharp edge in the wrong place does most harm."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .band import Band, rounded
from .nodes import SOFT
from .standing import Standing

_FEW = 64.0  # independent samples, with which it is also in doubt which nodes there are
_VAGUE = 30.0  # the variance of a node's place then, over what the fit alone makes of it
_VAGUEST = 3.0  # a blur that leaves no more detail than the band has
_CROWDED = 1.0  # cells between two nodes that the band does not resolve
_CROWDED_BLUR = 1.0  # a σ of a third of that
_UNEXPLAINED = 1.2  # the roughness at which a misfit shows around a node


def caution(band: Band, found: Standing) -> Float[Array, " nodes"]:
    """The blur to add to each node. The mean of a step whose place is uncertain is a blurred step."""
    band, found = jax.lax.stop_gradient((band, found))
    nodes, findings, weighting = found.outcome.nodes, found.outcome.findings, found.weighting
    vague = (weighting.independent < _FEW) * jnp.minimum(_VAGUE * findings.vagueness / 2, _VAGUEST)
    # Only nodes that explain the samples down to the noise can be told apart within a cell.
    cells = band.m * abs(nodes.position[:, None] - nodes.position[None, :])
    crowded = ((cells < _CROWDED) & nodes.free[None, :]).sum(axis=1) > 1
    coherent = 2 * weighting.independent < band.high.sum(dtype=band.m.dtype)
    misfit = (weighting.coloured | coherent | (findings.roughness > _UNEXPLAINED)) & ~weighting.exact
    blur = jnp.maximum(vague, _CROWDED_BLUR * (crowded & misfit))
    return jnp.where(nodes.free & (blur > SOFT), SOFT * rounded(jnp.maximum(blur / SOFT, 1)), 0)
