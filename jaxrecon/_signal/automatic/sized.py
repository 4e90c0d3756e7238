"""Run each half of a round in the smallest shapes that hold its nodes."""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._base.batching import first_that_fits
from .band import Band
from .fit import Design
from .nodes import Nodes, Terms
from .sizes import SearchSize
from .step import Kept, Outcome, Rules, choose, take_step

_T = TypeVar("_T")


def choose_from(pool: Nodes, band: Band, terms: Terms, rules: Rules, size: SearchSize) -> Kept:
    """`choose`. Under `vmap`, a signal that is not choosing comes along, but asks for no room."""
    order, count = _used_first(pool)
    pool, columns = pool[order], (pool.terms + pool.free).sum()

    def sized(shape: tuple[int, int]) -> Kept:
        kept = choose(Design(band, terms, pool[: shape[0]], shape[1], helpers=True), rules)
        return Kept(_put_back(kept.nodes, pool), _padded(kept.doubt, len(pool)), kept.unit)

    def fits(shape: tuple[int, int]) -> Bool[Array, ""]:
        return ((count <= shape[0]) & (columns <= shape[1])) | ~rules.choosing

    return first_that_fits(sized, size.pools, fits)


def step_with(kept: Kept, band: Band, terms: Terms, rules: Rules, size: SearchSize) -> Outcome:
    """`take_step`."""
    order, count = _used_first(kept.nodes)
    nodes, doubt, columns = kept.nodes[order], kept.doubt[order], kept.nodes.terms.sum()

    def sized(shape: tuple[int, int]) -> Outcome:
        design = Design(band, terms, nodes[: shape[0]], shape[1], helpers=False)
        outcome = take_step(design, doubt[: shape[0]], kept.unit, rules)
        findings = _padded(outcome.findings, len(nodes))
        return dataclasses.replace(outcome, nodes=_put_back(outcome.nodes, nodes), findings=findings)

    return first_that_fits(sized, size.steps, lambda shape: (count <= shape[0]) & (columns <= shape[1]))


def _used_first(nodes: Nodes) -> tuple[Int[Array, " nodes"], Int[Array, ""]]:
    """That order of the slots, and how many are used."""
    used = (nodes.terms > 0) | nodes.pinned
    return jnp.argsort(~used, stable=True), used.sum()


def _put_back(leading: Nodes, whole: Nodes) -> Nodes:
    return jax.tree.map(lambda part, rest: jnp.concatenate([part, rest[len(part) :]]), leading, whole)


def _padded(tree: _T, length: int) -> _T:
    return jax.tree.map(lambda a: jnp.pad(a, [(0, length - len(a))] + [(0, 0)] * (a.ndim - 1)), tree)
