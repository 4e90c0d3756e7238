"""`find_edges`: where a signal or its slope jumps."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import Numbers, whole_number
from .._base.compiling import quick_jit
from .._base.errors import InputError
from .._base.sharding import on_their_device
from .._base.status import Status, flag, report
from .._base.tracing import pinned
from .._signal.automatic.search.found import DEFAULT_EDGES, MAX_EDGES, Edges, Found
from .._signal.automatic.search.shapes import SearchSize
from .._signal.problem.arguments import BATCH_AXES, Arguments, culprits, each_signal, gather
from .._signal.problem.extent import Extent
from .._signal.problem.padding import padded, worth_padding
from .._signal.problem.sampling import Sampling
from .running import run

_ROUGHEST = 0.05  # how far off a guess may be, as a fraction of the domain, if that is over 4 cells


@on_their_device
def find_edges(
    frequencies: Numbers,
    samples: Numbers,
    *,
    max_edges: int = DEFAULT_EDGES,
    guess: Numbers | None = None,
    joint: bool = False,
    domain: Numbers = (0.0, 1.0),
    real: bool = False,
    weights: Numbers | None = None,
    throw: bool = True,
) -> Edges:
    """Find the jumps and kinks of each signal, to far less than one cell.

    An edge is reported if the samples show it above their noise, and if it is sharp.
    Locations and jumps are differentiable in the samples and the
    frequencies. The arguments not listed here are those of `reconstruct`.

    Args:
        max_edges: the length of `locations`. Finding more sets `Status.TOO_MANY_EDGES`.
        guess: rough edges, for all signals or for each. The result is then these alone, each moved to the
            edge nearest to it.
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
    shared = all(np.ndim(a) < 2 for a in jax.tree.leaves(arguments._replace(samples=None)))
    if joint and not (arguments.batch and shared):
        raise InputError(
            "With `joint`, give `samples` of shape (..., signals, N), and one row of `frequencies`, "
            "`weights` and `guess` for all."
        )
    max_edges = max(whole_number("max_edges", max_edges, 1, MAX_EDGES), arguments.pieces or 0)
    batch = arguments.batch[:-1] if joint else arguments.batch
    given, small = arguments, worth_padding(arguments)
    arguments = padded(given) if small else given
    size = SearchSize.of(Extent.of(arguments, max_edges + 1, bool(real), None))
    options = size, max_edges, bool(joint), bool(real)
    found = run(_find, arguments, options, apart=batch, small=small, adaptive=True)
    if throw:
        report(found.status, culprits(given, found.status, edges_name="guess"))
    return found


def _batch_axes(
    arguments: Arguments, size: SearchSize, max_edges: int, joint: bool, real: bool
) -> tuple[Any]:
    return (BATCH_AXES._replace(samples=np.s_[:-2]) if joint else BATCH_AXES,)


@quick_jit("max_edges", "joint", "real", batch_axes=_batch_axes)
@pinned
def _find(arguments: Arguments, size: SearchSize, max_edges: int, joint: bool, real: bool) -> Edges:
    def one(entry: Any) -> Edges:
        frequencies, domain, weights, samples, _, guess = entry
        sampling = Sampling(frequencies, weights, domain, real)
        unit, status = sampling.check(samples if joint else samples[None])
        found = Found(sampling, unit, domain[:0], size, max_edges).edges(domain)
        if guess is not None:
            found = _match(found, guess, domain, sampling)
        jumps = found.jumps.real if real else found.jumps
        status = found.status | sampling.status | status.max()
        return Edges(found.locations, found.count, jumps if joint else jumps[0], status, found.error_bars)

    return each_signal(one, arguments, arguments.batch[:-1] if joint else arguments.batch)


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
    bars = jnp.where(matched, cast(Any, found.error_bars)[nearest], jnp.where(inner, jnp.inf, 0))
    return Edges(locations, inner.sum(), jumps, status, bars)
