"""What the criterion gets to choose from in a round: the nodes, more terms, twins and new nodes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .nodes import JUMP, KINK, MASS, Nodes, width_of

MORE_TERMS = 2  # at once, since a symmetric piece may lack every other one
_CLOSEST = 0.1  # cells between two nodes of one kind, under which they are the same node
_LEAST_SPLIT = 0.3  # cells from a node to each of its halves


def offer(
    nodes: Nodes,
    promising: Bool[Array, " nodes"],
    new: Nodes,
    m: Float[Array, ""],
    budget: Float[Array, ""],
    births: Array,
) -> Nodes:
    """The nodes with as many of `new`, and then of their own next terms, as `budget` has columns for."""
    empty = (nodes.terms == 0) & ~nodes.pinned
    wanted = (new.terms > 0) & ~_repeats(new, nodes, m)
    terms = jnp.where(nodes.pinned & (budget > 0), jnp.maximum(nodes.terms, 1), nodes.terms)
    spare = budget - (terms + nodes.free).sum()
    wanted &= (2 * jnp.cumsum(wanted) <= spare) & (
        jnp.cumsum(wanted) <= jnp.minimum(empty.sum(), births)
    )  # a helper and a term
    more = (promising & ~empty) * jnp.clip(nodes.room - terms, 0, MORE_TERMS)
    more *= jnp.cumsum(more) <= spare - 2 * wanted.sum()
    return _placed(dataclasses.replace(nodes, terms=terms + more), new, wanted)


def split(nodes: Nodes, index: Int[Array, ""], m: Float[Array, ""]) -> Nodes:
    """With one node replaced by two sharp ones of the same width: a box, a ramp, or two jumps."""
    node = nodes[index]
    ramp = (node.lead == JUMP) & (node.blur > 0) & (node.splits == 0)
    # Two points at ±σ have the variance σ², and so has an even spread over ±√3 σ.
    half = jnp.where(ramp | (node.lead == MASS), 3**0.5, 1) * width_of(node.blur)
    half = jnp.maximum(half, jnp.where(node.blur > 0, _CLOSEST, _LEAST_SPLIT * (1 + node.splits)))
    halves = Nodes.new(node.position + jnp.stack([-half, half]) / m, JUMP + ramp, 1)
    return _placed(dataclasses.replace(nodes, terms=nodes.terms.at[index].set(0)), halves, halves.terms > 0)


def _placed(nodes: Nodes, new: Nodes, wanted: Bool[Array, " new"]) -> Nodes:
    """With the wanted new nodes in the empty slots."""
    empty = (nodes.terms == 0) & ~nodes.pinned
    match = empty[:, None] & wanted[None, :] & (jnp.cumsum(empty)[:, None] == jnp.cumsum(wanted)[None, :])
    taken, source = match.any(axis=1), new[match.argmax(axis=1)]
    return jax.tree.map(lambda a, b: jnp.where(taken.reshape(-1, *[1] * (a.ndim - 1)), a, b), source, nodes)


def _repeats(new: Nodes, nodes: Nodes, m: Float[Array, ""]) -> Bool[Array, " new"]:
    """Which new nodes are there already."""
    return (_same(new, nodes, m) & ((nodes.terms > 0) | nodes.pinned)[None, :]).any(axis=1)


def _same(a: Nodes, b: Nodes, m: Float[Array, ""]) -> Bool[Array, "a b"]:
    cells = m * abs(a.position[:, None] - b.position[None, :])
    alike = abs(jnp.log(a.spread[:, None] / b.spread[None, :])) < _CLOSEST
    return (
        (cells < _CLOSEST * a.spread[:, None])
        & alike
        & (a.lead[:, None] >= b.lead[None, :])
        & ((a.lead == MASS)[:, None] == (b.lead == MASS)[None, :])
    )


def tidied(nodes: Nodes, m: Float[Array, ""]) -> Nodes:
    """Without the nodes that have left the domain or run into another, or terms that have no room."""
    index = jnp.arange(len(nodes))
    same = _same(nodes, nodes, m)
    # Of two that are the same, the older stays.
    yields = (
        same & ((index[None, :] < index[:, None]) | ~same.T) & ((nodes.terms > 0) | nodes.pinned)[None, :]
    )
    gone = nodes.free & (yields.any(axis=1) | (abs(nodes.position) >= 0.5))
    inherited = ((yields & gone[:, None]) * (nodes.lead + nodes.terms)[:, None]).max(axis=0) - nodes.lead
    terms = jnp.minimum(jnp.maximum(nodes.terms, inherited), nodes.room)
    return dataclasses.replace(nodes, terms=jnp.where(gone, 0, terms))
