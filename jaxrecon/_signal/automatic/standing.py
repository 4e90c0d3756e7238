"""Keep the best nodes so far, and say when the search has stalled and what it does then."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .band import Band
from .nodes import KINK
from .step import Outcome
from .weighting import Weighting

_T = TypeVar("_T")
LENIENT_ROUNDS = 3  # whose nodes have not paid the full price, and cannot be the best
_PROGRESS = 3.0  # a fall of the criterion that counts
_PATIENCE = 3  # rounds without one
_STEADY = 3.0  # while the noise seems to fall by more than this in a round, finer terms may yet show
_SUSPECT = 3.0  # the roughness at which a blurred node is tried as two
_TRIALS, _ROUNDS = 3, 40  # the most that there are
# How far the log of the variance, summed over the samples, must fall below that of the best so far:
_FIRST_BAR = 4.0  # in all, for there to be any nodes
_TRIAL_BAR = 2.0  # per sample, for a split. A true one gains far more, and a cusp's gains less


class Standing(eqx.Module):
    """Some nodes, and the weights to judge them by."""

    outcome: Outcome
    weighting: Weighting


class Record(eqx.Module):
    """The best so far, and how the search has fared since."""

    best: Standing
    bar: Float[Array, ""]
    idle: Int[Array, ""]  # rounds since the criterion last fell
    trials: Int[Array, ""]
    stalled: Bool[Array, ""]
    suspect: Int[Array, ""]  # the node of `best` to try as two, or -1


def review(
    record: Record,
    now: Standing,
    before: Weighting,
    band: Band,
    rounds: Int[Array, ""],
    copies: Array,
    strictness: Array,
) -> Record:
    """The record after a round that led to `now`, and was weighted as `before`."""
    count, best = band.high.sum(dtype=band.m.dtype), record.best
    share = len(band.samples) * now.weighting.independent / jnp.maximum(count, 1) / copies
    likelier = share * (best.weighting.surprise - record.bar - now.weighting.surprise)
    progress = likelier - strictness * (now.outcome.cost - best.outcome.cost)
    # The newer wins a near tie, since its nodes have moved on.
    replaces = (progress > -1) & (rounds >= LENIENT_ROUNDS)
    best = either(replaces | (rounds == 0), now, best)
    bar = jnp.where(rounds == 0, _FIRST_BAR, jnp.where(replaces, 0, record.bar))

    idle = jnp.where((progress > _PROGRESS) | (rounds <= LENIENT_ROUNDS), 0, record.idle + 1)
    steady = ~now.outcome.changed & (now.weighting.weights.max() < _STEADY * before.weights.max())
    stalled = (steady & (rounds >= LENIENT_ROUNDS)) | (idle >= _PATIENCE) | (rounds >= _ROUNDS)

    nodes = best.outcome.nodes
    may_be_two = nodes.free & (nodes.lead != KINK) & (~nodes.sharp | (nodes.blur > 0)) & (nodes.splits < 2)
    suspicion = may_be_two * best.outcome.findings.roughness
    trial = stalled & (suspicion.max() > _SUSPECT) & (record.trials < _TRIALS) & (rounds < _ROUNDS)
    suspect = jnp.where(trial, suspicion.argmax(), -1).astype(jnp.int32)
    best = eqx.tree_at(
        lambda b: b.outcome.nodes.splits, best, nodes.splits + (jnp.arange(len(nodes)) == suspect)
    )
    bar, idle = jnp.where(trial, _TRIAL_BAR * count, bar), jnp.where(trial, -1, idle)
    return Record(best, bar, idle, record.trials + trial, stalled, suspect)


def either(condition: Bool[Array, ""], first: _T, second: _T) -> _T:
    """One of two like pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
