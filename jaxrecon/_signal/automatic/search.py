"""The search for nodes. Each round weighs the samples, makes offers, and takes a step.

When it stalls it goes back to the best nodes so far. If a blurred one still leaves a misfit, that is
tried as two sharp ones. Otherwise the choice is closed, and the nodes only converge.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._base.batching import quick_if
from .band import Band
from .criterion import Evidence
from .nodes import JUMP, Nodes, Terms
from .offers import offer, split, without_ends
from .scan import FEWEST_BIRTHS, scan
from .sized import choose_from, step_with
from .sizes import SearchSize
from .spectrum import Shelves
from .standing import LENIENT_ROUNDS, Record, Standing, either, review
from .step import Findings, Kept, Outcome, Rules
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

    def reviewed() -> tuple[Standing, Record, Float[Array, ""]]:
        now = Standing(last, Weighting.of(band, shelves, last.residual, last.freedom))
        strictness = _strictness(state.rounds, now.weighting)
        record = review(state.record, now, state.now.weighting, band, state.rounds, state.copies, strictness)
        return either(record.stalled, record.best, now), record, strictness

    now, record, strictness = jax.lax.cond(
        still_open, reviewed, lambda: (state.now, state.record, jnp.ones_like(band.m))
    )
    choosing, trial = still_open & ~record.stalled, still_open & (record.suspect >= 0)
    nodes, terms = now.outcome.nodes, Terms(band, now.weighting.weights, now.weighting.amplitude)

    def rules(copies: Float[Array, ""]) -> Rules:
        return Rules(Evidence(now.weighting.independent, copies, len(band.samples)), strictness, choosing)

    def with_offers() -> tuple[Kept, Float[Array, ""]]:
        pool, copies = _pool(band, terms, now, strictness, state.rounds, size)
        return choose_from(pool, band, terms, rules(copies), size), copies

    def without() -> tuple[Kept, Float[Array, ""]]:
        pool = either(trial, split(nodes, record.suspect, band.m), nodes)
        return Kept(pool, jnp.ones_like(nodes.blur), jnp.zeros_like(band.m)), state.copies

    # Under `vmap` a `cond` runs both sides, so the outer test spares the offers once no signal needs them.
    kept, copies = quick_if(~choosing, without, lambda: jax.lax.cond(choosing, with_offers, without))
    outcome = step_with(kept, band, terms, rules(copies), size)
    changed = outcome.changed | trial | ((kept.nodes.free & (kept.nodes.age > 0)).sum() < nodes.free.sum())
    return State(
        Standing(dataclasses.replace(outcome, changed=changed), now.weighting),
        record,
        copies,
        jnp.where(state.rounds == 0, outcome.common_blur, state.first_blur),
        state.rounds + 1,
        jnp.where(choosing | trial, -1, jnp.where(outcome.still, _SETTLING, state.settled + 1)),
    )


def _pool(
    band: Band, terms: Terms, now: Standing, strictness: Array, rounds: Int[Array, ""], size: SearchSize
) -> tuple[Nodes, Float[Array, ""]]:
    """The nodes with all that is on offer, and the `copies` that the scan saw."""
    nodes, independent = now.outcome.nodes, now.weighting.independent
    found = scan(band, terms, now.outcome.residual, independent, strictness, _births(nodes, rounds), size)
    budget = jnp.minimum(_budget(now, found.copies, rounds), size.columns)
    # Among few samples the other terms mimic a missing one so well that it does not show in the residual.
    promising = now.outcome.findings.promising | (independent < FEW)
    pool = offer(nodes, promising, found.candidates, band.m, budget)
    return either(band.too_wide & (rounds < LENIENT_ROUNDS), without_ends(pool, band.m), pool), found.copies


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
