"""The search for nodes. Each round weighs the samples, makes offers, and takes a step.

When it stalls it goes back to the best nodes so far. If a blurred one still leaves a misfit, that is
tried as two sharp ones. Otherwise the choice is closed, and the nodes only converge.
"""

import dataclasses
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.batching import first_that_fits
from .._problem.extent import Extent
from .band import PER_CELL, Band
from .criterion import Evidence
from .fit import Design
from .nodes import JUMP, KINK, Nodes, Terms
from .offers import offer, split
from .scan import scan
from .spectrum import Shelves
from .step import Findings, Outcome, Rules, take_step
from .weighting import FEW, Weighting

_T = TypeVar("_T")
# While most nodes are missing the misfit overstates the noise, so the first rounds charge less.
_FIRST_STRICTNESS, _STRICTNESS_STEP, _LENIENT_ROUNDS = 0.4, 0.3, 3
_COLOURED_STRICTNESS = 1.6
_FILL = 1.7  # columns in the pool, helpers included, per independent sample
_SPARE = 3.0  # columns that may be offered in any case
_FIRST_BIRTHS, _BIRTHS, _BIRTH_GROWTH = 14.0, 6.0, 1.5
_PROGRESS = 3.0  # a fall of the criterion that counts
_PATIENCE = 3.0  # rounds without one
_STEADY = 3.0  # while the noise seems to fall by more than this in a round, finer terms may yet show
_SUSPECT = 3.0  # the roughness at which a blurred node is tried as two
_TRIAL_BAR = 2.0
_NULL_BAR = 4.0
_TRIALS, _ROUNDS, _SETTLING = 3, 40, 6  # the most that there are of each

_SMALL_POOLS = ((16, 56), (24, 120))  # nodes and columns: a few edges in noise; the same, clean
_NODES, _SPARE_NODES, _COLUMNS_PER_NODE = 64, 8, 4
_LONG = 8192  # samples, beyond which memory is dear, and a node has few terms that matter


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SearchSize:
    """Bounds on the nodes and columns of a pool, from the smallest up, and on the places that are scanned."""

    pools: tuple[tuple[int, int], ...]
    places: int

    @classmethod
    def of(cls, extent: Extent) -> "SearchSize":
        """With room for the edges, and for as many other nodes as the samples can tell apart."""
        asked, long = extent.pieces + _SPARE_NODES, extent.samples > _LONG
        nodes = asked if long else max(asked, min(_NODES, extent.samples // 2))
        columns = max(_COLUMNS_PER_NODE * nodes, 0 if long else 9 * (extent.pieces + 1))
        columns = min(columns, 2 * (extent.samples + extent.pieces) + 8)
        small = [(n, k) for n, k in _SMALL_POOLS if n <= nodes and 3 * k <= 2 * columns][
            : 1 + (extent.samples > 256)
        ]
        return cls((*small, (nodes, columns)), PER_CELL * (extent.highest + 2))

    @property
    def nodes(self) -> int:
        """The most nodes."""
        return self.pools[-1][0]

    @property
    def columns(self) -> int:
        """The most columns."""
        return self.pools[-1][1]


class Standing(eqx.Module):
    """Some nodes, and the weights to judge them by."""

    outcome: Outcome
    weighting: Weighting


class State(eqx.Module):
    """Where the search stands."""

    now: Standing
    best: Standing
    copies: Float[Array, ""]  # see `Evidence`
    first_blur: Float[Array, ""]  # the jumps' common blur, before other nodes could make up for it
    rounds: Int[Array, ""]
    idle: Int[Array, ""]  # rounds since the criterion last fell
    trials: Int[Array, ""]
    settled: Int[Array, ""]  # rounds since the choice was closed; -1 before


def search(band: Band, given: Float[Array, " e"], size: SearchSize) -> State:
    """The nodes of a band, of which the ends and the `given` edges are known. Not differentiable."""
    band, given = jax.lax.stop_gradient((band, given))
    shelves = Shelves(band)
    return jax.lax.while_loop(
        lambda state: state.settled < _SETTLING,
        lambda state: next_round(band, shelves, size, state),
        start(band, given, size),
    )


def start(band: Band, given: Float[Array, " e"], size: SearchSize) -> State:
    """No terms yet, so the samples themselves are the residual."""
    dtype, zero, count, yes = band.m.dtype, jnp.zeros_like(band.m), jnp.int32(0), jnp.array(True)
    position = jnp.concatenate([jnp.array([-0.5, 0.5], dtype), given])
    # On a lattice the two ends have the same terms.
    distinct = jnp.concatenate(
        [jnp.stack([yes, ~band.lattice]), (abs(given) < 0.5) & (given != jnp.append(given[1:], 1))]
    )
    spare = 0, size.nodes - len(position)
    nodes = Nodes.new(jnp.pad(position, spare), JUMP, 0, pinned=jnp.pad(distinct, spare))
    no_jumps = jnp.zeros((len(nodes), len(band.samples)), band.samples.dtype)
    findings = Findings(nodes.blur, nodes.blur, nodes.blur, nodes.free, no_jumps)
    outcome = Outcome(nodes, findings, band.samples, band.high.astype(dtype), zero, zero, yes, ~yes, ~yes)
    now = Standing(outcome, Weighting(0 * band.weights, zero, zero, zero, yes))
    return State(now, now, zero + 1, zero, count, count, count, count - 1)


def next_round(band: Band, shelves: Shelves, size: SearchSize, state: State) -> State:
    """One round."""
    was_choosing, last = state.settled < 0, state.now.outcome
    weighting = _either(
        was_choosing, Weighting.of(band, shelves, last.residual, last.freedom), state.now.weighting
    )
    now, strictness = Standing(last, weighting), _strictness(state.rounds, weighting)

    progress = _progress(band, state, now, strictness)
    counts = (progress > -1) & (state.rounds >= _LENIENT_ROUNDS)
    best = _either(counts | (state.rounds == 0) | ~was_choosing, now, state.best)
    idle = jnp.where((progress > _PROGRESS) | (state.rounds < _LENIENT_ROUNDS + 1), 0, state.idle + 1)
    steady = ~last.changed & (weighting.weights.max() < _STEADY * state.now.weighting.weights.max())
    stalled = (steady & (state.rounds >= _LENIENT_ROUNDS)) | (idle >= _PATIENCE) | (state.rounds >= _ROUNDS)
    now = _either(stalled, best, now)

    suspect, suspicion = _most_suspect(best.outcome)
    trial = (
        was_choosing & stalled & (suspicion > _SUSPECT) & (state.trials < _TRIALS) & (state.rounds < _ROUNDS)
    )
    tried = best.outcome.nodes.splits.at[suspect].add(trial.astype(jnp.int32))
    best = eqx.tree_at(lambda standing: standing.outcome.nodes.splits, best, tried)
    bar = best.weighting.surprise - trial * (tried.sum() == 1) * _TRIAL_BAR * band.high.sum(
        dtype=band.m.dtype
    )
    best = eqx.tree_at(
        lambda standing: standing.weighting.surprise, best, bar - (state.rounds == 0) * _NULL_BAR
    )
    choosing = was_choosing & ~stalled

    terms, nodes = Terms(band, now.weighting.weights, now.weighting.amplitude), now.outcome.nodes

    def with_offers() -> tuple[Nodes, Float[Array, ""]]:
        found = scan(
            band, terms, now.outcome.residual, now.weighting.independent, strictness, size.places, size.nodes
        )
        budget = jnp.minimum(_budget(now, found.copies, state.rounds), size.columns)
        return offer(
            nodes, now.outcome.findings.promising, found.candidates, band.m, budget, _births(state)
        ), found.copies

    pool, copies = jax.lax.cond(
        choosing, with_offers, lambda: (_either(trial, split(nodes, suspect, band.m), nodes), state.copies)
    )
    rules = Rules(Evidence(now.weighting.independent, copies, len(band.samples)), strictness, choosing)
    outcome = _sized_step(band, terms, pool, rules, size)

    return State(
        Standing(dataclasses.replace(outcome, changed=outcome.changed | trial), now.weighting),
        best,
        copies,
        jnp.where(state.rounds == 0, outcome.common_blur, state.first_blur),
        state.rounds + 1,
        jnp.where(trial, -1, idle),
        state.trials + trial,
        jnp.where(choosing | trial, -1, jnp.where(outcome.still, _SETTLING, state.settled + 1)),
    )


def _strictness(rounds: Int[Array, ""], weighting: Weighting) -> Float[Array, ""]:
    rising = jnp.minimum(_FIRST_STRICTNESS + _STRICTNESS_STEP * rounds.astype(weighting.amplitude.dtype), 1)
    return jnp.where(weighting.coloured & (rounds >= _LENIENT_ROUNDS - 1), _COLOURED_STRICTNESS, rising)


def _progress(band: Band, state: State, now: Standing, strictness: Float[Array, ""]) -> Float[Array, ""]:
    """How far the criterion now lies below the best so far."""
    share = len(band.samples) * now.weighting.independent / jnp.maximum(band.high.sum(), 1) / state.copies
    likelier = share * (state.best.weighting.surprise - now.weighting.surprise)
    return likelier - strictness * (now.outcome.cost - state.best.outcome.cost)


def _most_suspect(outcome: Outcome) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The blurred node or mass with most misfit around it, of those that `split` has a way left for."""
    nodes = outcome.nodes
    open_to_it = nodes.free & (nodes.splits < 2) & (nodes.lead != KINK) & (~nodes.sharp | (nodes.blur > 0))
    suspicion = open_to_it * outcome.findings.roughness
    return suspicion.argmax(), suspicion.max()


def _births(state: State) -> Float[Array, ""]:
    """The most new nodes in a round. There are more as long as most of them stay."""
    nodes = state.now.outcome.nodes
    stayed = (nodes.free & (nodes.age == 1)).sum(dtype=state.copies.dtype)
    return jnp.where(state.rounds == 0, _FIRST_BIRTHS, jnp.maximum(_BIRTHS, _BIRTH_GROWTH * stayed))


def _budget(now: Standing, copies: Float[Array, ""], rounds: Int[Array, ""]) -> Float[Array, ""]:
    """The most columns in the pool. With few samples, new terms would only hold up nodes that still move."""
    nodes, independent = now.outcome.nodes, now.weighting.independent
    used = (nodes.terms + nodes.free).sum(dtype=copies.dtype)
    budget = jnp.maximum(_FILL * independent / copies, used + _SPARE * (1 + (rounds == 0)))
    return jnp.where(now.outcome.hurried & (independent < FEW), 0, budget)


def _sized_step(band: Band, terms: Terms, pool: Nodes, rules: Rules, size: SearchSize) -> Outcome:
    """`take_step`, in the smallest shapes that hold the pool."""
    pool = pool[jnp.argsort(pool.terms == 0, stable=True)]
    count, columns = (pool.terms > 0).sum(), (pool.terms + pool.free).sum()

    def sized(shape: tuple[int, int]) -> Outcome:
        outcome = take_step(Design(band, terms, pool[: shape[0]], shape[1]), rules)
        nodes = jax.tree.map(lambda whole, part: whole.at[: shape[0]].set(part), pool, outcome.nodes)
        rest = [(0, len(pool) - shape[0])]
        findings = jax.tree.map(lambda a: jnp.pad(a, rest + [(0, 0)] * (a.ndim - 1)), outcome.findings)
        return dataclasses.replace(outcome, nodes=nodes, findings=findings)

    return first_that_fits(sized, size.pools, lambda shape: (count <= shape[0]) & (columns <= shape[1]))


def _either(condition: Bool[Array, ""], first: _T, second: _T) -> _T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
