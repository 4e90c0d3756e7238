"""Change the set of nodes: add candidates and terms, split one, join two, and merge those that meet."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...._base.numerics import power
from .nodes import JUMP, KINK, MASS, Nodes

MORE_TERMS = 2  # at once, since a symmetric piece may lack every other one
_CLOSEST = 0.1  # cells between two nodes of one kind, under which they are the same node


def extended(
    nodes: Nodes, promising: Bool[Array, " nodes"], new: Nodes, m: Float[Array, ""], budget: Float[Array, ""]
) -> Nodes:
    """With as many of `new`, and then of the `promising` nodes' next terms, as `budget` has columns for."""
    wanted = (new.terms > 0) & ~_repeats(new, nodes, m).any(axis=1)
    terms = jnp.where(nodes.fixed & (budget > 0), jnp.maximum(nodes.terms, 1), nodes.terms)
    spare = budget - (terms + nodes.free).sum()
    # A new node takes one slot, and two columns: for its place and for its first term.
    wanted &= jnp.cumsum(wanted) <= jnp.minimum(spare / 2, nodes.empty.sum())
    more = (promising & ~nodes.empty) * jnp.clip(nodes.max_terms - terms, 0, MORE_TERMS)
    more *= jnp.cumsum(more) <= spare - 2 * wanted.sum()
    return _inserted(dataclasses.replace(nodes, terms=terms + more), new, wanted)


def split(nodes: Nodes, index: Int[Array, ""], as_ramp: Bool[Array, ""], m: Float[Array, ""]) -> Nodes:
    """With one node as two sharp ones of the same spread: a mass as a box, a step as a ramp or two steps."""
    node = nodes[index]
    ramp = as_ramp & (node.order == JUMP)
    # Two points at ±σ have the variance σ², and so has an even spread over ±√3 σ.
    half = jnp.maximum(jnp.where(ramp | (node.order == MASS), 3**0.5, 1) * node.sigma, _CLOSEST)
    halves = Nodes.new(node.position + jnp.stack([-half, half]) / m, jnp.where(ramp, KINK, JUMP), 1)
    return _inserted(dataclasses.replace(nodes, terms=nodes.terms.at[index].set(0)), halves, halves.terms > 0)


def joined(
    nodes: Nodes, jumps: Complex[Array, "nodes channels"], m: Float[Array, ""]
) -> tuple[Nodes, Bool[Array, ""]]:
    """With the narrowest box within a cell as a blurred mass of its spread; and whether there is one."""
    cells = m * (nodes.position[None, :] - nodes.position[:, None])
    opposed = power(jumps[:, None] + jumps[None, :]).sum(axis=-1) < power(jumps).sum(axis=-1)[:, None] / 4
    widths = jnp.where(jnp.outer(nodes.sharp, nodes.sharp) & opposed & (cells > 0), cells, 1)
    sides = jnp.stack(jnp.unravel_index(widths.argmin(), widths.shape))
    peak = Nodes.new(nodes.position[sides].mean()[None], MASS, 1, (np.pi * widths.min()) ** 2 / 6)
    others = dataclasses.replace(nodes, terms=nodes.terms.at[sides].set(0))
    return _inserted(others, peak, peak.terms > 0), widths.min() < 1


def merged(nodes: Nodes, m: Float[Array, ""]) -> Nodes:
    """Without the nodes that have left the domain or run into another, which inherits their terms."""
    index, repeats = jnp.arange(len(nodes)), _repeats(nodes, nodes, m)
    # Of two that repeat each other, the fixed or else the earlier one stays.
    yields = repeats & (~repeats.T | nodes.fixed[None, :] | (index[None, :] < index[:, None]))
    gone = nodes.free & (yields.any(axis=1) | (abs(nodes.position) >= 0.5))
    inherited = ((yields & gone[:, None]) * (nodes.order + nodes.terms)[:, None]).max(axis=0) - nodes.order
    terms = jnp.minimum(jnp.maximum(nodes.terms, inherited), nodes.max_terms)
    return dataclasses.replace(nodes, terms=jnp.where(gone, 0, terms))


def _inserted(nodes: Nodes, new: Nodes, wanted: Bool[Array, " new"]) -> Nodes:
    """With the wanted new nodes in the empty slots."""
    empty = nodes.empty
    match = empty[:, None] & wanted[None, :] & (jnp.cumsum(empty)[:, None] == jnp.cumsum(wanted)[None, :])
    taken, source = match.any(axis=1), new[match.argmax(axis=1)]
    return jax.tree.map(lambda a, b: jnp.where(taken.reshape(-1, *[1] * (a.ndim - 1)), a, b), source, nodes)


def _repeats(a: Nodes, b: Nodes, m: Float[Array, ""]) -> Bool[Array, "a b"]:
    """Whether each of `a` adds nothing to each of `b`. A jump can do all that a kink can."""
    near = m * abs(a.position[:, None] - b.position[None, :]) < _CLOSEST * a.width[:, None]
    as_wide = abs(jnp.log(a.width[:, None] / b.width[None, :])) < _CLOSEST
    covered = (a.order[:, None] == b.order[None, :]) | ((a.order == KINK)[:, None] & (b.order == JUMP)[None])
    return near & as_wide & covered & ~b.empty[None, :]
