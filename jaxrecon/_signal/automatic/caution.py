"""Blur or drop the nodes that the samples do not pin down: a sharp edge in the wrong place does most harm."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base.numerics import rounded
from .band import Band
from .nodes import KINK, MASS, SOFT, Nodes
from .saturation import arbitrary
from .standing import Standing

_FEW = 64.0  # independent samples, with which it is also in doubt which nodes there are
_VAGUE = 30.0  # the variance of a node's place then, or beside a misfit, over what the fit alone makes of it
_VAGUEST = 3.0  # a blur that leaves no more detail than the band has
_CROWDED = 1.0  # cells between two nodes that the band does not resolve
_CROWDED_BLUR = 1.0  # a σ of a third of that
_UNEXPLAINED = 1.2  # the roughness at which a misfit shows around a node
_END_CELLS, _END_SHARE = 8.0, 0.035  # within both of which a wave that runs into an end draws nodes
_WAVE = 25.0  # how far such a wave tops the spectrum of the slope, which edges and noise leave level
_STRETCH = 0.1  # of the band, to each side
_RESOLVED = 0.003  # the top's power over the middle's. A jump leaves 0.3, and a kink 0.1


def cautious(nodes: Nodes, band: Band, found: Standing) -> Nodes:
    """`nodes` are those of `found`, with their derivatives."""
    band, found = jax.lax.stop_gradient((band, found))
    weighting = found.weighting
    coherent = 2 * weighting.independent < band.high.sum(dtype=band.m.dtype)
    misfit = weighting.coloured | coherent | (found.outcome.findings.roughness > _UNEXPLAINED)
    misfit &= ~weighting.exact
    nodes = dataclasses.replace(nodes, blur=nodes.blur + _doubt(band, found, misfit))
    dropped = _spurious(band, found, misfit) | (nodes.free & arbitrary(nodes, band, found))
    return dataclasses.replace(nodes, terms=jnp.where(dropped, 0, nodes.terms))


def _doubt(band: Band, found: Standing, misfit: Bool[Array, " nodes"]) -> Float[Array, " nodes"]:
    """The blur to add to each node. The mean of a step whose place is uncertain is a blurred step."""
    nodes, few = found.outcome.nodes, found.weighting.independent < _FEW
    vague = (few | (misfit & (nodes.lead != KINK))) * jnp.minimum(
        _VAGUE * found.outcome.findings.vagueness / 2, _VAGUEST
    )
    # Only nodes that explain the samples down to the noise can be told apart within a cell.
    cells = band.m * abs(nodes.position[:, None] - nodes.position[None, :])
    crowded = ((cells < _CROWDED) & nodes.free[None, :]).sum(axis=1) > 1
    blur = jnp.maximum(vague, _CROWDED_BLUR * (crowded & misfit & few))
    return jnp.where(nodes.free & (blur > SOFT), SOFT * rounded(jnp.maximum(blur / SOFT, 1)), 0)


def _spurious(band: Band, found: Standing, misfit: Bool[Array, " nodes"]) -> Bool[Array, " nodes"]:
    """Nodes that leave a misfit and only mimic something smooth: beside an end, or where nothing rings."""
    nodes = found.outcome.nodes
    beside_end = 0.5 - abs(nodes.position) < jnp.minimum(_END_CELLS / band.m, _END_SHARE)
    top, middle = (
        band.kept & (abs(abs(band.relative) - centre) < _STRETCH) for centre in (1 - _STRETCH, 0.5)
    )
    powers = band.powers(band.samples)
    slopes = powers * band.relative**2
    wave = slopes.max() * top.sum(dtype=slopes.dtype) > _WAVE * (slopes @ top)
    resolved = powers @ top < _RESOLVED * (powers @ middle)
    smooth = misfit & found.weighting.peaky & ((beside_end & wave) | resolved)
    # A wave that fills the band passes for noise, and its end for a row of masses.
    return nodes.free & (smooth | (beside_end & (nodes.lead == MASS) & ~found.weighting.exact))
