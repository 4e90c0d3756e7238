"""`find_edges`: where a signal or its slope jumps."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from ._arguments import Arguments, Numbers, culprits, gather, whole_number
from ._cores import across_cores
from ._errors import InputError
from ._methods import MAX_EDGES
from ._numerics import each, pinned
from ._problem import Sampling
from ._search import Search
from ._status import Status, flag, report

_ROUGHEST = 0.05  # how far off a guess may be, as a fraction of the domain, if that is over 4 cells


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


def find_edges(
    frequencies: Numbers,
    samples: Numbers,
    *,
    max_edges: int = 16,
    guess: Numbers | None = None,
    joint: bool = False,
    domain: Numbers = (0.0, 1.0),
    real: bool = False,
    weights: Numbers | None = None,
    throw: bool = True,
) -> Edges:
    """Find the jumps and kinks of each signal, to far less than one cell.

    An edge is reported if the samples show it above their noise, and if it is sharp and at least
    about one cell from the next. Locations and jumps are differentiable in the samples and the
    frequencies. The arguments not listed here are those of `reconstruct`.

    Args:
        max_edges: the length of `locations`. Reaching it sets `Status.TOO_MANY_EDGES`.
        guess: rough edges. The result is then these alone, each moved to the edge nearest to it.
        joint: the signals along the second-last axis of `samples` share their edges, as the coils
            of one scan do. `jumps` keeps that axis and the other results lose it.

    >>> from jaxrecon import examples, sampling
    >>> k = sampling.jittered(64)
    >>> found = find_edges(k, examples.f2.samples(k))
    >>> [round(float(edge), 4) for edge in found.locations[: found.count]]
    [0.3, 0.7]
    """
    arguments = gather(
        frequencies, samples=samples, edges=guess, domain=domain, weights=weights, edges_name="guess"
    )
    if joint and (not arguments.batch or np.ndim(arguments.weights) > 1):
        raise InputError(
            "With `joint`, give `samples` of shape (..., signals, N), and `weights` of shape (N,)."
        )
    max_edges = max(whole_number("max_edges", max_edges, 1, MAX_EDGES), arguments.pieces or 0)
    batch = arguments.batch[:-1] if joint else arguments.batch
    width = _width(arguments, max_edges)
    found = across_cores(_find, arguments, max_edges, bool(joint), bool(real), batch=batch, width=width)
    if throw:
        report(found.status, culprits(arguments, found.status, edges_name="guess"))
    return found


@functools.partial(jax.jit, static_argnames=("max_edges", "joint", "real"))
@pinned
def _find(arguments: Arguments, max_edges: int, joint: bool, real: bool) -> Edges:
    samples, domain = jnp.asarray(arguments.samples), jnp.asarray(arguments.domain)
    samples = samples if joint else samples[..., None, :]
    batch = samples.shape[:-2]

    def one(item: tuple[Array, Array]) -> Edges:
        sampling = Sampling(arguments.frequencies, item[1], domain, real)
        unit, status = sampling.check(item[0])
        found, _ = search(sampling, unit, domain, max_edges)
        if arguments.edges is not None:
            found = _match(found, jnp.asarray(arguments.edges), domain, sampling)
        jumps = found.jumps.real if real else found.jumps
        status = found.status | sampling.status | status.max()
        return Edges(found.locations, found.count, jumps if joint else jumps[0], status)

    weights = jnp.broadcast_to(arguments.weights, (*batch, samples.shape[-1]))
    return each(one, (samples, weights), batch, _width(arguments, max_edges))


def _width(arguments: Arguments, max_edges: int) -> int:
    """About how many numbers one search takes."""
    return 20 * max_edges * np.size(arguments.frequencies)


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


def _match(found: Edges, guess: Float[Array, " e"], domain: Float[Array, " 2"], sampling: Sampling) -> Edges:
    """For each guess the edge that it is nearest to, if that edge is also nearest to it."""
    valid = (guess >= domain[0]) & (guess <= domain[1])
    guess = jnp.sort(jnp.where(valid, guess, domain[1]))
    real_edge = jnp.arange(len(found.locations)) < found.count
    gaps = jnp.where(real_edge[None, :], abs(guess[:, None] - found.locations[None, :]), jnp.inf)
    nearest = gaps.argmin(axis=1)
    mutual = gaps.argmin(axis=0)[nearest] == jnp.arange(len(guess)) if len(guess) else valid
    matched = mutual & (gaps.min(axis=1) < sampling.length * jnp.maximum(_ROUGHEST, 4 / sampling.m))
    inner = guess < domain[1]
    matched &= inner
    status = (
        found.status
        | flag(Status.BAD_EDGES, ~valid.all())
        | flag(Status.EDGE_NOT_FOUND, (inner & ~matched).any())
    )
    locations = jnp.where(matched, found.locations[nearest], guess)
    jumps = found.jumps[:, nearest] * matched[None]
    return Edges(locations, inner.sum(), jumps, status)
