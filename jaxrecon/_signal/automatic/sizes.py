"""The static shapes of the search."""

import dataclasses

import jax

from ..problem.extent import Extent
from .band import PER_CELL

_NODES = 64  # so that many steps are all found, even if only `max_edges` of them part the pieces
_SPARE_NODES = 8  # beyond the edges that are asked for
_COLUMNS_PER_NODE, _COLUMNS_PER_EDGE = 4, 9  # on average; at most
_SHORT, _LONG = 256, 8192  # samples, below which any pool is quick, and beyond which memory is dear
# The nodes and columns that a few edges need, in noise and then without: with all offers, and once pruned.
_POOLS, _STEPS = ((12, 28), (24, 60), (28, 120)), ((8, 20), (12, 32), (16, 88))
_SHORT_POOL, _SHORT_STEP = (16, 56), (12, 40)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SearchSize:
    """Bounds on the nodes and columns of pools and steps, from the smallest up, and on the places to scan."""

    pools: tuple[tuple[int, int], ...]
    steps: tuple[tuple[int, int], ...]
    places: int

    @classmethod
    def of(cls, extent: Extent) -> "SearchSize":
        """With room for the edges, and for as many other nodes as the samples can tell apart."""
        asked, long = extent.pieces + _SPARE_NODES, extent.samples > _LONG
        nodes = asked if long else max(asked, min(_NODES, extent.samples // 2))
        columns = max(_COLUMNS_PER_NODE * nodes, 0 if long else _COLUMNS_PER_EDGE * (extent.pieces + 1))
        columns = min(columns, 2 * (extent.samples + extent.pieces) + 8)
        usual = (_POOLS, _STEPS) if extent.samples > _SHORT else ([_SHORT_POOL], [_SHORT_STEP])
        # Each shape is compiled on its own, so it has to be well below the largest to be worth having.
        pools, steps = (
            (*((n, k) for n, k in shapes if n <= nodes and 3 * k <= 2 * columns), (nodes, columns))
            for shapes in usual
        )
        return cls(pools, steps, PER_CELL * (extent.highest + 2))

    @property
    def nodes(self) -> int:
        """The most nodes."""
        return self.pools[-1][0]

    @property
    def columns(self) -> int:
        """The most columns."""
        return self.pools[-1][1]
