"""The static shapes of the search: small ones that hold a few edges in noise, and large ones for all else."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ...._base.batching import quick_if
from ...problem.extent import Extent
from .detection import PER_CELL
from .nodes import Nodes

_T = TypeVar("_T")
Shape = tuple[int, int]
"""The most nodes and columns."""
SMALL_POOL, SMALL_FIT = (22, 60), (14, 36)  # for ten edges: with all candidates, and once those are pruned
_NODES = 64  # so that many steps are all found, even if only `max_edges` of them part the pieces
_SPARE_NODES = 8  # beyond the edges that are asked for
_COLUMNS_PER_NODE, _COLUMNS_PER_EDGE = 3, 9  # on average; at most
_LONG = 8192  # samples, beyond which memory is dear


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SearchSize:
    """Bounds on the nodes, on their columns, and on the places at which they are looked for."""

    nodes: int
    columns: int
    grid: int

    @classmethod
    def of(cls, extent: Extent) -> "SearchSize":
        """With room for the edges, and for as many other nodes as the samples can tell apart."""
        asked, long = extent.pieces + _SPARE_NODES, extent.samples > _LONG
        nodes = asked if long else max(asked, min(_NODES, extent.samples // 2))
        columns = max(_COLUMNS_PER_NODE * nodes, 0 if long else _COLUMNS_PER_EDGE * (extent.pieces + 1))
        return cls(
            nodes,
            min(columns, 2 * (extent.samples + extent.pieces) + _SPARE_NODES),
            PER_CELL * (extent.highest + 2),
        )

    def run(
        self, work: Callable[[Nodes, int], _T], nodes: Nodes, columns: Int[Array, ""], small: Shape
    ) -> _T:
        """`work(nodes, most columns)`, in the `small` shape if that holds them. The used slots come first.

        Results for each node are the caller's to pad.
        """
        if small[0] > self.nodes or 2 * small[1] > self.columns:  # not worth compiling
            return work(nodes, self.columns)
        fits = ((~nodes.empty).sum() <= small[0]) & (columns <= small[1])
        return quick_if(fits, lambda: work(nodes[: small[0]], small[1]), lambda: work(nodes, self.columns))

    def padded(self, per_node: _T) -> _T:
        """With empty slots, up to the most nodes."""
        return jax.tree.map(
            lambda a: jnp.pad(a, [(0, self.nodes - len(a))] + [(0, 0)] * (a.ndim - 1)), per_node
        )
