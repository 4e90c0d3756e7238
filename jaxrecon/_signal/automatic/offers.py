"""What the criterion gets to choose from in a round: the nodes, more terms, twins and new nodes."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .nodes import JUMP, KINK, MASS, Nodes, width_of

MORE_TERMS = 2  # at once, since a symmetric piece may lack every other one
_CLOSEST = 0.1  # cells between two nodes of one kind, under which they are the same node
_CLOSEST_TO_END = 0.75  # and from a kink to an end, whose own slope it would only stand in for
_LEAST_SPLIT = 0.3  # cells from a node to each of its halves, if its blur does not say


def offer(
    nodes: Nodes, promising: Bool[Array, " nodes"], new: Nodes, m: Float[Array, ""], budget: Float[Array, ""]
) -> Nodes:
    """The nodes with as many of `new`, and then of their own next terms, as `budget` has columns for."""
    empty = (nodes.terms == 0) & ~nodes.pinned
    wanted = (new.terms > 0) & ~_repeats(new, nodes, m).any(axis=1)
    terms = jnp.where(nodes.pinned & (budget > 0), jnp.maximum(nodes.terms, 1), nodes.terms)
    spare = budget - (terms + nodes.free).sum()
    # A new node takes one slot, and two columns: its helper and its first term.
    wanted &= jnp.cumsum(wanted) <= jnp.minimum(spare / 2, empty.sum())
    more = (promising & ~empty) * jnp.clip(nodes.room - terms, 0, MORE_TERMS)
    more *= jnp.cumsum(more) <= spare - 2 * wanted.sum()
    return _placed(dataclasses.replace(nodes, terms=terms + more), new, wanted)


def without_ends(nodes: Nodes, m: Float[Array, ""]) -> Nodes:
    """For a domain that is too wide, whose ends can be aliases of an edge, and would stand in for it."""
    inside = (0.5 - abs(nodes.position)) * m > _CLOSEST_TO_END
    return dataclasses.replace(nodes, terms=nodes.terms * inside)


def split(nodes: Nodes, index: Int[Array, ""], m: Float[Array, ""]) -> Nodes:
    """With one node as two sharp ones: a mass as a box; a step as a ramp, and next time as two jumps."""
    node = nodes[index]
    ramp = (node.lead == JUMP) & (node.blur > 0) & (node.splits == 1)
    # Two points at ±σ have the variance σ², and so has an even spread over ±√3 σ.
    half = jnp.where(ramp | (node.lead == MASS), 3**0.5, 1) * width_of(node.blur)
    half = jnp.maximum(half, jnp.where(node.blur > 0, _CLOSEST, _LEAST_SPLIT * node.splits.astype(m.dtype)))
    halves = Nodes.new(node.position + jnp.stack([-half, half]) / m, JUMP + ramp, 1)
    return _placed(dataclasses.replace(nodes, terms=nodes.terms.at[index].set(0)), halves, halves.terms > 0)


def _placed(nodes: Nodes, new: Nodes, wanted: Bool[Array, " new"]) -> Nodes:
    """With the wanted new nodes in the empty slots."""
    empty = (nodes.terms == 0) & ~nodes.pinned
    match = empty[:, None] & wanted[None, :] & (jnp.cumsum(empty)[:, None] == jnp.cumsum(wanted)[None, :])
    taken, source = match.any(axis=1), new[match.argmax(axis=1)]
    return jax.tree.map(lambda a, b: jnp.where(taken.reshape(-1, *[1] * (a.ndim - 1)), a, b), source, nodes)


def _repeats(a: Nodes, b: Nodes, m: Float[Array, ""]) -> Bool[Array, "a b"]:
    """Whether each of `a` adds nothing to each of `b`. A jump can do all that a kink can."""
    closest = jnp.where((a.lead == KINK)[:, None] & b.pinned[None, :], _CLOSEST_TO_END, _CLOSEST)
    near = m * abs(a.position[:, None] - b.position[None, :]) < closest * a.spread[:, None]
    as_wide = abs(jnp.log(a.spread[:, None] / b.spread[None, :])) < _CLOSEST
    covered = (a.lead[:, None] == b.lead[None, :]) | ((a.lead == KINK)[:, None] & (b.lead == JUMP)[None, :])
    return near & as_wide & covered & ((b.terms > 0) | b.pinned)[None, :]


def tidied(nodes: Nodes, m: Float[Array, ""]) -> Nodes:
    """Without the nodes that have left the domain or run into another, or terms that have no room."""
    index, repeats = jnp.arange(len(nodes)), _repeats(nodes, nodes, m)
    # Of two that repeat each other, the pinned or else the earlier one stays.
    yields = repeats & (~repeats.T | nodes.pinned[None, :] | (index[None, :] < index[:, None]))
    gone = nodes.free & (yields.any(axis=1) | (abs(nodes.position) >= 0.5))
    inherited = ((yields & gone[:, None]) * (nodes.lead + nodes.terms)[:, None]).max(axis=0) - nodes.lead
    terms = jnp.minimum(jnp.maximum(nodes.terms, inherited), nodes.room)
    return dataclasses.replace(nodes, terms=jnp.where(gone, 0, terms))
