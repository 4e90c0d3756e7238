"""What the search hands on, and the same as edges in the caller's units, as features and as degrees."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from ...._base.numerics import epsilon, safe_sqrt
from ...._base.status import Status, flag
from ...problem.layout import Pieces
from ...problem.sampling import Sampling
from ...stages.features import UNUSED
from ..band import Band, find_carrier
from ..spectrum import Bins
from .newton import located
from .nodes import KINK, Nodes
from .rounds import search
from .shapes import SearchSize
from .vetting import vetted

DEFAULT_EDGES, MAX_EDGES = 16, 256
_SAME_PLACE = 0.01  # cells between a node and the edge that came from it
_FEATURE_TERMS = 2  # of one node: its first, and the next unless that is beyond a kink


class Edges(eqx.Module):
    """What `find_edges` returns. Shapes are fixed, so the first `count` entries are the edges.

    Attributes:
        locations: sorted, and padded with the domain's upper end, which `reconstruct` ignores.
        count: how many there are.
        jumps: the value to the right of each less that to the left; near 0 at a kink.
        status: `Status` bits.
        error_bars: the standard deviation of each location; 0 for padding, infinite for a guess with no edge.
    """

    locations: Float[Array, "*batch e"]
    count: Int[Array, "*batch"]
    jumps: Inexact[Array, "... e"]
    status: Int[Array, "*batch"]
    error_bars: Float[Array, "*batch e"] | None = None


class Found(eqx.Module):
    """The nodes that some signals share. Their places, blurs and jumps are differentiable."""

    sampling: Sampling  # counted from the carrier
    band: Band
    bins: Bins
    nodes: Nodes
    jumps: Complex[Array, "nodes channels"]  # in the units of the band's samples, as all below is
    gains: Float[Array, " nodes"]  # as log likelihoods
    doubts: Float[Array, " nodes"]  # the standard deviations of their places
    strongest: Int[Array, " max_edges"]  # the sharp nodes, by their gain; then others
    overfitted: Bool[Array, ""]  # they are so many that they could roughly fit any signal
    residual: Complex[Array, "channels n"]
    dof: Float[Array, " n"]  # the share of each sample's noise that is left in it
    weights: Float[Array, " n"]  # that whiten it; 0 for an outlier
    coloured: Bool[Array, ""]  # it is no white noise
    independent: Float[Array, ""]  # the samples that it is worth
    redundancy: Float[Array, ""]  # 2 for a real signal, else 1
    common_blur: Float[Array, ""]  # of all jumps in the first round, if significant; below 0 if too sharp

    def __init__(
        self,
        sampling: Sampling,
        samples: Complex[Array, "channels n"],
        given: Float[Array, " e"],
        size: SearchSize,
        max_edges: int,
    ):
        """`given` are sorted edges on the unit domain."""
        self.sampling = sampling.adjusted(None, find_carrier(sampling, samples))
        self.band = Band(self.sampling, samples)
        self.bins = Bins(jax.lax.stop_gradient(self.band))
        state = search(self.band, self.bins, given, size)
        estimate, self.dof, weighting, _ = state.now
        nodes, per_node = estimate.nodes, estimate.per_node
        position, blur, jumps = located(self.band, nodes, per_node.jumps, weighting, size.columns)
        nodes = dataclasses.replace(nodes, position=position, blur=blur)
        self.nodes, self.overfitted = vetted(nodes, per_node, weighting, jax.lax.stop_gradient(self.band))
        self.jumps = jumps * (self.nodes.terms > 0)[:, None]
        self.gains, self.residual = per_node.gain, estimate.residual
        self.doubts = safe_sqrt(per_node.place_variance) / (2 * np.pi * self.band.m)
        self.strongest = jnp.argsort(jnp.where(self.nodes.sharp, -self.gains, jnp.inf))[:max_edges]
        self.weights, self.coloured, self.independent = (
            weighting.weights,
            weighting.coloured,
            weighting.independent,
        )
        self.redundancy, self.common_blur = state.redundancy, state.first_blur

    def edges(self, domain: Float[Array, " 2"]) -> Edges:
        """The strongest sharp nodes, with the jumps of each channel."""
        sampling, nodes = self.sampling, self.nodes[self.strongest]
        locations = jnp.where(nodes.sharp, sampling.centre + sampling.length * nodes.position, domain[1])
        jumps = self.jumps[self.strongest].T * jnp.outer(
            self.band.scales, nodes.sharp * sampling.wave(nodes.position)
        )
        order, left_out = jnp.argsort(locations), self.nodes.sharp.sum() > len(nodes)
        # No place is known better than it can be written down.
        bars = jnp.hypot(sampling.length * self.doubts[self.strongest], epsilon(domain) * abs(domain).max())
        bars = jnp.where(nodes.sharp, jax.lax.stop_gradient(bars), 0)
        status = flag(Status.TOO_MANY_EDGES, left_out)
        return Edges(locations[order], nodes.sharp.sum(), jumps[:, order], status, bars[order])

    def features(self, sharp_too: bool) -> Float[Array, "f 3"]:
        """Rows for `Hybrid`, the used ones first: blurred nodes, masses, and edges beyond `max_edges`."""
        nodes = self.nodes
        left_out = nodes.sharp.at[self.strongest].set(False)
        wanted = nodes.free & (~nodes.sharp | (sharp_too & (left_out | (nodes.blur > 0))))
        term = jnp.arange(_FEATURE_TERMS)[None, :]
        order = nodes.order[:, None] + term
        used: Bool[Array, "nodes terms"] = wanted[:, None] & (term < nodes.terms[:, None]) & (order <= KINK)
        variance = nodes.blur / (2 * (np.pi * self.band.m) ** 2)
        columns = nodes.position[:, None] + 0.5, variance[:, None], order.astype(variance.dtype)
        rows = jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)
        rows = jnp.where(used[..., None], rows, jnp.array([0, 0, UNUSED], variance.dtype))
        # Every node gets its first term before any gets its second.
        return rows.transpose(1, 0, 2).reshape(-1, 3)[jnp.argsort(~used.T.ravel(), stable=True)[: len(nodes)]]

    def degrees(self, pieces: Pieces) -> Int[Array, " pieces"]:
        """The lowest degree with which each piece can have all the jumps that show at its two ends."""
        nodes, breaks = self.nodes, pieces.breaks[:, None]
        apart = abs(breaks - nodes.position[None, :])
        apart = jnp.where(self.band.lattice, jnp.minimum(apart, 1 - apart), apart)
        there = (apart * self.band.m < _SAME_PLACE) & (nodes.terms > 0)[None, :]
        derivatives = (there * (nodes.order + nodes.terms - 1)[None, :]).max(axis=1)
        return jnp.maximum(derivatives[:-1] + derivatives[1:] - 1, 1)
