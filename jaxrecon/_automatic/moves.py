"""The search's rules: which node to add, which to drop, and how many terms each gets.

Arrays run over the places for nodes, of which the first two are the domain's ends. Distances are
in cells.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.numerics import power
from .evidence import TWIN_LAGS, Evidence, scan_grid
from .jumps import BLUR, JUMP, KINK, JumpFit

_APART = 1.1  # nearer than this to a node, a new edge is its twin
_MERGED = 0.2
_SHADOW = 1e-6  # in power: a thousandth of a nearby edge is more likely one of its higher terms
_ECHO = 0.3  # a gain below this share of the largest may be its side lobe, and has to wait
_TRIAL = 0.65  # the merit that earns a trial: the whitening hides part of an edge that is not yet fitted


class Nodes(eqx.Module):
    """The ends and the edges so far."""

    position: Float[Array, " nodes"]
    orders: Int[Array, " nodes"]  # the highest power of u; 0 for an empty place
    kink: Bool[Array, " nodes"]
    fresh: Bool[Array, " nodes"]  # just added, so the weights do not yet allow for it

    @property
    def edge(self) -> Bool[Array, " nodes"]:
        """Which places hold an edge."""
        return (self.orders > 0).at[:2].set(False)

    def cells(self, position: Float[Array, "*shape"], m: Float[Array, ""]) -> Float[Array, "*shape nodes"]:
        """How far each position is from each node; infinitely far from an empty place."""
        present = (self.orders > 0).at[:2].set(True)
        places = jnp.where(present, self.position, jnp.inf).reshape(*[1] * position.ndim, -1)
        return m * abs(position[..., None] - places)


class Proposal(eqx.Module):
    """The most promising new edge: a peak of the scan, or the twin of a node."""

    position: Float[Array, ""]
    gain: Float[Array, ""]  # 0 if there is none
    parent: Bool[Array, " nodes"]  # whose twin it is
    rivals: Float[Array, " nodes"]  # the gain that one more term at each node has to beat

    def __init__(self, nodes: Nodes, evidence: Evidence, tried: Float[Array, " grid"], m: Float[Array, ""]):
        """`tried` is the merit to exceed at each place, so that a failed edge is not proposed for ever."""
        grid, gain = scan_grid(len(evidence.freedom), m), evidence.scan[JUMP] + evidence.scan[KINK]
        size = evidence.terms[:, JUMP] + evidence.terms[:, KINK]

        def allowed(position: Array, gain: Array, merit: Array, gap: float) -> Array:
            cells = nodes.cells(position, m)
            shadow = jnp.where(cells < 4, _SHADOW * jnp.broadcast_to(size, cells.shape), 0).max(axis=-1)
            index = jnp.round(position * len(grid)).astype(int) + len(grid) // 2
            return (
                (cells.min(axis=-1) > gap)
                & (abs(position) < 0.5)
                & (merit > tried[index])
                & (gain > jnp.maximum(shadow, least))
            )

        least, merit = _ECHO * gain.max(), evidence.merit(evidence.scan[JUMP], evidence.scan[KINK])
        peak = (gain >= jnp.roll(gain, 1)) & (gain >= jnp.roll(gain, -1)) & (merit > _TRIAL)
        gain = jnp.where(peak & allowed(grid, gain, merit, _APART), gain, 0)

        spots = nodes.position[:, None] + jnp.array(TWIN_LAGS, m.dtype)[None] / m
        ahead = nodes.orders[:, None] + jnp.array([[1, 2]])
        next_terms = jnp.take_along_axis(evidence.terms[:, :BLUR], ahead, axis=1, fill_value=0)
        settled = nodes.edge.at[:2].set(True) & ~nodes.fresh & (abs(evidence.theta) < 0.5)
        twins, merit = evidence.twins, evidence.twins / evidence.jump_level
        promising = settled[:, None] & (merit > 1) & (twins > next_terms.sum(axis=1, keepdims=True))
        twins = jnp.where(promising & allowed(spots, twins, merit, 0.35), twins, 0)

        twin = twins.max() > _ECHO * gain.max()
        self.position = jnp.where(twin, spots.ravel()[twins.argmax()], grid[gain.argmax()])
        self.gain = jnp.where(twin, twins.max(), gain.max())
        self.parent = twin & (jnp.arange(len(twins)) == twins.max(axis=1).argmax())
        self.rivals = jnp.maximum(_ECHO * self.gain, twins.max(axis=1))


def next_orders(
    nodes: Nodes, fit: JumpFit, evidence: Evidence, rivals: Float[Array, " nodes"], shrink: Bool[Array, ""]
) -> Int[Array, " nodes"]:
    """Each node's last term that beats chance and its rivals, and one more if it does so by far."""
    # Either end may stand in for the other, so neither is judged by what it adds alone.
    gains = evidence.terms.at[:2].max(power(fit.coefficients[:, :2]).sum(axis=0) / 4)[:, :BLUR]
    index, orders, level = jnp.arange(gains.shape[1])[None, :], nodes.orders[:, None], evidence.term_level
    new = (index > orders) & (index <= orders + 2) & (gains > jnp.maximum(level, rivals[:, None]))
    eager = new & (gains > 8 * level) & (rivals[:, None] == 0)
    last = jnp.where(new | ((index <= orders) & (gains > level / 2)), index + eager, JUMP).max(axis=1)
    # Terms go one at a time, since they may stand in for each other.
    last = jnp.maximum(last, nodes.orders - shrink).clip(JUMP, gains.shape[1] - 1)
    return jnp.where(nodes.orders > 0, last, 0)


def idle(nodes: Nodes, evidence: Evidence, m: Float[Array, ""]) -> Bool[Array, " nodes"]:
    """The edges to drop. Neighbours can stand in for each other, so the weakest goes first."""
    cells, strength = nodes.cells(nodes.position, m), jnp.where(nodes.edge, evidence.strength, jnp.inf)
    rank = jnp.argsort(jnp.argsort(strength))
    weakest = ~((rank[None, :] < rank[:, None]) & (cells < 6)).any(axis=1)
    return nodes.edge & (strength < 1) & weakest & ~nodes.fresh


def absorbed(nodes: Nodes, fit: JumpFit, m: Float[Array, ""]) -> Bool[Array, " nodes"]:
    """The edges that have run into a larger node, or that only stand in for its higher terms."""
    cells, size = nodes.cells(nodes.position, m), power(fit.powers[..., JUMP : KINK + 1]).sum(axis=(0, 2))
    merged = (cells < _MERGED) & ((size[:, None] < size[None, :]) | ~nodes.edge[None, :])
    shadowed = (cells < 4) & (size[:, None] < _SHADOW * size[None, :])
    return nodes.edge & ((merged | shadowed) & ~jnp.eye(len(size), dtype=bool)).any(axis=1)
