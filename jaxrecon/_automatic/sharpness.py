"""Which of the search's nodes are edges. The others mimic a ramp, a cusp, a chirp or a rough stretch.

Sharpening what is not an edge does more harm than missing one, so each test here can veto a node.
Distances are in cells.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.numerics import power, safe_divide, turn
from .._problem.sampling import Sampling
from .evidence import Evidence, scan_grid
from .jumps import JUMP, KINK, SHIFT, JumpFit
from .moves import Nodes

_EXACT = 1e10  # a merit that nothing but a true edge reaches
_BLURRED = 0.3  # an edge that is this far from its ideal shape does harm if made sharp


def sharp(nodes: Nodes, fit: JumpFit, evidence: Evidence, sampling: Sampling) -> Bool[Array, " nodes"]:
    """The edges to report."""
    cells, strength = nodes.cells(nodes.position, sampling.m), evidence.strength
    others = jnp.where(jnp.eye(len(cells), dtype=bool), jnp.inf, cells)
    inexact = (
        _misshapen(nodes, fit, evidence)
        | _crowded(nodes, fit, others)
        | _drowned(nodes, fit, evidence, sampling)
    )
    unsettled = _rough(nodes, evidence, cells, sampling.m) | (abs(evidence.theta) > 0.3)
    doubtful = nodes.edge & ((inexact & (strength < _EXACT)) | unsettled)
    # What is not reported stays in the samples, where it would spoil a weaker edge nearby.
    ratio = safe_divide(strength[None, :], strength[:, None])
    spoils = ((others < 3.5) & ((ratio > 1 / 4) | inexact[:, None])) | ((others < 12) & (ratio > 1e3))
    for _ in range(2):
        doubtful |= nodes.edge & (spoils & doubtful[None, :]).any(axis=1)
    return nodes.edge & ~doubtful


def _drowned(nodes: Nodes, fit: JumpFit, evidence: Evidence, sampling: Sampling) -> Bool[Array, " nodes"]:
    """An edge explains the upper half of the band near it, also where the fit gave that little weight."""
    share, m = sampling.frequencies / sampling.m, sampling.m
    weights = sampling.weights * (abs(share) > 0.4)
    residual = safe_divide(fit.residual, fit.terms.values[SHIFT, None] / fit.terms.to_powers[SHIFT, SHIFT])
    # The mean of residual/u is the jump that is left over, at places up to three cells away.
    lags = turn(jnp.outer(share, jnp.linspace(-3, 3, 25, dtype=m.dtype)))
    local = (residual * safe_divide(weights * share, weights.sum())[None])[:, None] * fit.phases.conj()[None]
    left = power(local @ lags).sum(axis=0).max(axis=1)
    chance = safe_divide(weights @ share**2, weights.sum() ** 2) * evidence.jump_level / evidence.noise
    a = power(fit.powers).sum(axis=0)
    return (left > _BLURRED**2 * jnp.maximum(a[:, JUMP], 2 * nodes.kink * a[:, KINK])) & (left > chance)


def _misshapen(nodes: Nodes, fit: JumpFit, evidence: Evidence) -> Bool[Array, " nodes"]:
    """An edge has no term u⁰ or u⁻¹, and its higher terms fade by the highest frequency."""
    a, (extra, precision) = power(fit.powers).sum(axis=0), fit.probed()
    extra, limit = power(extra).sum(axis=0), _BLURRED**2 * jnp.maximum(a[:, JUMP], nodes.kink * a[:, KINK])
    blurred = (extra * precision > 2 * evidence.term_level) & (extra > limit[None])
    cusp = ~nodes.kink & (a[:, KINK] > a[:, JUMP] / 2) & (nodes.orders > KINK + 1)  # a power between u and u²
    return blurred.any(axis=0) | cusp | (a[:, KINK + 1] > limit / 4)


def _crowded(nodes: Nodes, fit: JumpFit, others: Float[Array, "nodes nodes"]) -> Bool[Array, " nodes"]:
    """A few close nodes can mimic a ramp or a bump. Only a pair of plain, opposite jumps is believed."""
    jumps, close = fit.powers[..., JUMP], others < 1.3
    plain = (nodes.orders <= KINK) & (power(fit.powers[..., KINK]).sum(axis=0) < power(jumps).sum(axis=0) / 4)
    odd = close & (((jumps.conj().T @ jumps).real > 0) | ~plain[None, :]) & nodes.edge[None, :]
    crowded = (close.sum(axis=1) > 1) | odd.any(axis=1) | (nodes.kink & (others < 4).any(axis=1))
    return crowded | (close & (crowded & nodes.edge)[None, :]).any(axis=1)


def _rough(
    nodes: Nodes, evidence: Evidence, cells: Float[Array, "nodes nodes"], m: Float[Array, ""]
) -> Bool[Array, " nodes"]:
    """Where the misfit is well above the noise elsewhere, an edge must stand out far more."""
    near = (nodes.cells(scan_grid(len(evidence.freedom), m), m) < 8).astype(m.dtype)
    columns = (cells < 8).astype(m.dtype) @ (nodes.orders + 0.5).astype(m.dtype)
    freedom = (near.sum(axis=0) + 1) * jnp.maximum(1 - columns / 24, 0.2)
    misfit = evidence.scan[SHIFT] @ near / (freedom * len(evidence.residual) * evidence.noise)
    return evidence.strength < jnp.minimum((misfit / 1.5) ** 3, 5 * misfit)
