"""The search for nodes. Each round weighs the samples, makes offers, and takes a step.

When it stalls it goes back to the best nodes so far. If a blurred one still leaves a misfit, that is
tried as two sharp ones. Otherwise the choice is closed, and the nodes only converge.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base.batching import first_that_fits
from .band import Band
from .criterion import Evidence
from .fit import Design
from .nodes import JUMP, Nodes, Terms
from .offers import offer, split, without_ends
from .scan import FEWEST_BIRTHS, scan
from .sizes import SearchSize
from .spectrum import Shelves
from .standing import LENIENT_ROUNDS, Record, Standing, either, review
from .step import Findings, Outcome, Rules, take_step
from .weighting import FEW, Weighting

# While most nodes are missing the misfit overstates the noise, so the first rounds charge less.
_FIRST_STRICTNESS, _STRICTNESS_STEP = 0.4, 0.3
_PEAKY_STRICTNESS = 1.35  # a remainder has more peaks than noise does
_FILL = 2.2  # columns in the pool, helpers included, per independent sample
_SPARE = 3.0  # columns that may be offered in any case; twice as many at first
_FIRST_BIRTHS, _BIRTH_GROWTH = 14.0, 1.5  # weak candidates in the first round; then, for each that stayed
_SETTLING = 6  # the most rounds after the choice is closed


class State(eqx.Module):
    """Where the search stands."""

    now: Standing
    record: Record
    copies: Float[Array, ""]  # see `Evidence`
    first_blur: Float[Array, ""]  # the jumps' common blur, before other nodes could make up for it
    rounds: Int[Array, ""]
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
    now = Standing(outcome, Weighting(0 * band.weights, zero, zero, zero, yes, yes))
    return State(now, Record(now, zero, count, count, ~yes, count - 1), zero + 1, zero, count, count - 1)


def next_round(band: Band, shelves: Shelves, size: SearchSize, state: State) -> State:
    """One round."""
    last, still_open = state.now.outcome, state.settled < 0
    reweighted = Standing(last, Weighting.of(band, shelves, last.residual, last.freedom))
    strictness = _strictness(state.rounds, reweighted.weighting)
    record = review(
        state.record, reweighted, state.now.weighting, band, state.rounds, state.copies, strictness
    )
    now = either(still_open, either(record.stalled, record.best, reweighted), state.now)
    choosing, trial = still_open & ~record.stalled, still_open & (record.suspect >= 0)
    nodes, terms = now.outcome.nodes, Terms(band, now.weighting.weights, now.weighting.amplitude)

    def with_offers() -> tuple[Nodes, Float[Array, ""]]:
        independent, births = now.weighting.independent, _births(nodes, state.rounds)
        found = scan(band, terms, now.outcome.residual, independent, strictness, births, size)
        budget = jnp.minimum(_budget(now, found.copies, state.rounds), size.columns)
        # Among few samples the other terms mimic a missing one so well that it does not show in the residual.
        promising = now.outcome.findings.promising | (independent < FEW)
        pool = offer(nodes, promising, found.candidates, band.m, budget)
        return either(band.too_wide & (state.rounds < LENIENT_ROUNDS), without_ends(pool, band.m), pool), found.copies

    def without() -> tuple[Nodes, Float[Array, ""]]:
        return either(trial, split(nodes, record.suspect, band.m), nodes), state.copies

    pool, copies = jax.lax.cond(choosing, with_offers, without)
    rules = Rules(Evidence(now.weighting.independent, copies, len(band.samples)), strictness, choosing)
    outcome = _sized_step(band, terms, pool, rules, size)
    return State(
        Standing(dataclasses.replace(outcome, changed=outcome.changed | trial), now.weighting),
        record,
        copies,
        jnp.where(state.rounds == 0, outcome.common_blur, state.first_blur),
        state.rounds + 1,
        jnp.where(choosing | trial, -1, jnp.where(outcome.still, _SETTLING, state.settled + 1)),
    )


def _strictness(rounds: Int[Array, ""], weighting: Weighting) -> Float[Array, ""]:
    rising = jnp.minimum(_FIRST_STRICTNESS + _STRICTNESS_STEP * rounds.astype(weighting.amplitude.dtype), 1)
    return jnp.where(weighting.peaky & (rounds >= LENIENT_ROUNDS - 1), _PEAKY_STRICTNESS, rising)


def _births(nodes: Nodes, rounds: Int[Array, ""]) -> Float[Array, ""]:
    """The most weak candidates to offer. There are more as long as most of them stay."""
    stayed = (nodes.free & (nodes.age == 1)).sum(dtype=nodes.blur.dtype)
    return jnp.where(rounds == 0, _FIRST_BIRTHS, jnp.maximum(FEWEST_BIRTHS, _BIRTH_GROWTH * stayed))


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
