"""The edges that the search finds, in the caller's units."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Int

from .._base.status import Status, flag
from .._problem.sampling import Sampling
from .search import Search

DEFAULT_EDGES, MAX_EDGES = 16, 256


class Edges(eqx.Module):
    """What `find_edges` returns. Shapes are fixed, so the first `count` entries are the edges.

    Attributes:
        locations: sorted, and padded with the domain's upper end, which `reconstruct` ignores.
        count: how many there are.
        jumps: the value to the right of each less that to the left; near 0 at a kink.
        status: `Status` bits.
    """

    locations: Float[Array, "*batch e"]
    count: Int[Array, "*batch"]
    jumps: Inexact[Array, "... e"]
    status: Int[Array, "*batch"]


def search(
    sampling: Sampling, samples: Complex[Array, "channels n"], domain: Float[Array, " 2"], max_edges: int
) -> tuple[Edges, Float[Array, ""]]:
    """The edges that these samples share, in the caller's units, and a bound on their rms noise."""
    problem = Search(sampling, samples)
    state, sharp = problem.run(max_edges)
    position, edge = problem.locate(state), sharp[2:]
    jumps = jnp.where(edge[None], problem.jumps(state, position)[:, 2:], 0)
    locations = jnp.where(edge, sampling.centre + sampling.length * position[2:], domain[1])
    order, full = jnp.argsort(locations), state.nodes.edge[2:].all() & (2 * edge.sum() >= max_edges)
    found = Edges(locations[order], edge.sum(), jumps[:, order], flag(Status.TOO_MANY_EDGES, full))
    return found, problem.size * jnp.sqrt(state.noise.levels.max())
