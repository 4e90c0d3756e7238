"""The search for nodes. Each round whitens the residual, adds candidates, prunes them, and moves the rest.

When the criterion stops falling, it goes back to the best nodes so far. If a blurred one still leaves a
misfit, that is tried as two sharp ones; a narrow box is tried as a peak. After such trials the selection is
over, and the nodes only converge.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...._base.batching import quick_if
from ..band import Band
from ..criterion import FEW, SIGNIFICANT, TERM_PENALTY, Criterion
from ..outliers import OutlierTest
from ..spectrum import Bins
from .detection import detect
from .fit import Fit, node_penalties, significant_terms
from .nodes import JUMP, KINK, Expansion, Nodes
from .pool import extended, joined, merged, split
from .shapes import SMALL_FIT, SMALL_POOL, SearchSize
from .step import IN_DOUBT, Estimate, PerNode, take_step
from .weighting import Weighting

_T = TypeVar("_T")
# While most nodes are missing the misfit overstates the noise, so the first rounds lower a node's penalty.
_FIRST_SEVERITIES = 0.4, 0.7, 1.0
_DETAIL_SEVERITY = 1.35  # and later ones raise it in a remainder, which has more peaks than noise does
_COLUMNS_PER_SAMPLE = 2.2  # in the pool, shifts included
_LEAST_GROWTH = 3  # columns that a round may add in any case: a node with two terms. The first may add a box
_PATIENCE = 3  # rounds in which the criterion need not fall
_STILL_FALLING = 3.0  # while the noise seems to fall by more than this in a round, finer terms may yet show
_SUSPECT = 3.0  # the local misfit at which a blurred node is tried as two
_WAYS_TO_SPLIT = 2  # into a ramp, and then into two steps
_MOST_ROUNDS, _LAST_ROUNDS = 40, 6  # of selecting, and of converging after that


class Iterate(NamedTuple):
    """An estimate, and what it is judged by."""

    estimate: Estimate
    dof: Float[Array, " n"]  # see `Fit.dof`
    weighting: Weighting
    penalty: Float[Array, ""]  # of all its nodes and terms


class State(NamedTuple):
    """Where the search stands."""

    now: Iterate
    best: Iterate
    changed: Bool[Array, ""]  # the last round added, dropped or improved a node
    idle: Int[Array, ""]  # rounds since the criterion last fell
    failed_trials: Int[Array, ""]  # since then
    redundancy: Float[Array, ""]  # see `Criterion`
    first_blur: Float[Array, ""]  # the jumps' common blur, before other nodes could make up for it
    rounds: Int[Array, ""]
    converging: Int[Array, ""]  # rounds since the selection ended; -1 before


def search(band: Band, bins: Bins, given: Float[Array, " e"], size: SearchSize) -> State:
    """The nodes of a band, of which the ends and the `given` edges are known. Not differentiable."""
    band, given = jax.lax.stop_gradient((band, given))
    outliers = OutlierTest(band)

    def next_round(state: State) -> State:
        def reviewed() -> tuple[State, Bool[Array, ""]]:
            residual, dof = state.now.estimate.residual, state.now.dof
            return _reviewed(state, Weighting.of(band, bins, residual, dof, outliers(residual)), band)

        state, stalled = jax.lax.cond(state.converging < 0, reviewed, lambda: (state, jnp.array(True)))
        return _advanced(state, stalled, band, size)

    return jax.lax.while_loop(lambda s: s.converging < _LAST_ROUNDS, next_round, _start(band, given, size))


def _start(band: Band, given: Float[Array, " e"], size: SearchSize) -> State:
    """No terms yet, so the samples themselves are the residual."""
    zero, count, yes = jnp.zeros_like(band.m), jnp.int32(0), jnp.array(True)
    position = jnp.concatenate([jnp.array([-0.5, 0.5], zero.dtype), given])
    # On a lattice the two ends have the same terms.
    ends, inner = jnp.stack([yes, ~band.lattice]), (abs(given) < 0.5) & (given != jnp.append(given[1:], 1))
    nodes = size.padded(Nodes.new(position, JUMP, 0, fixed=jnp.concatenate([ends, inner])))
    no_jumps, zeros = jnp.zeros((len(nodes), len(band.samples)), band.samples.dtype), 0 * nodes.position
    per_node = PerNode(no_jumps, zeros, zeros, zeros, promising=nodes.free)
    estimate = Estimate(nodes, per_node, band.samples, zero, improving=yes, far_off=~yes, converged=~yes)
    no_weights = Weighting(0 * band.weights, zero, zero, zero, coloured=yes, detailed=yes)
    now = Iterate(estimate, band.high.astype(zero.dtype), no_weights, penalty=zero)
    counts = {"idle": count, "failed_trials": count, "rounds": count, "converging": jnp.int32(-1)}
    return State(now, best=now, changed=yes, redundancy=zero + 1, first_blur=zero, **counts)


def _reviewed(state: State, weighting: Weighting, band: Band) -> tuple[State, Bool[Array, ""]]:
    """With the weights that the last round calls for; and whether it stalled, and is back at the best."""
    now, best, rounds = state.now._replace(weighting=weighting), state.best, state.rounds
    share = len(band.samples) * weighting.independent / jnp.maximum(band.high.sum(dtype=band.m.dtype), 1)
    likelier = share / state.redundancy * (best.weighting.log_variance - weighting.log_variance)
    progress = likelier - _severity(rounds, weighting) * (now.penalty - best.penalty)
    # Nodes of the first rounds have not met the full penalty. The newer wins a near tie: it has moved on.
    early = rounds < len(_FIRST_SEVERITIES)
    best = _either(((progress > -1) & ~early) | (rounds == 0), now, best)

    gained = (progress > SIGNIFICANT) | (rounds <= len(_FIRST_SEVERITIES))
    idle = jnp.where(gained, 0, state.idle + 1)
    steady = ~state.changed & (_STILL_FALLING * weighting.noise >= state.now.weighting.noise)
    stalled = (steady & ~early) | (idle >= _PATIENCE) | (rounds >= _MOST_ROUNDS)
    now = _either(stalled, best, now)
    return state._replace(now=now, best=best, idle=idle, failed_trials=state.failed_trials * ~gained), stalled


def _advanced(state: State, stalled: Bool[Array, ""], band: Band, size: SearchSize) -> State:
    """After a change of the set of nodes, if any is due, and a step."""
    (estimate, dof, weighting, _), selecting = state.now, ~stalled
    old, expansion = estimate.nodes, Expansion(band, weighting.weights, weighting.amplitude)
    trial, worth_trying = _trial(estimate, state.failed_trials, band)
    tries = stalled & (state.converging < 0) & worth_trying & (state.rounds < _MOST_ROUNDS)

    def selected() -> tuple[Nodes, Float[Array, ""], Float[Array, ""]]:
        return _selected(state, band, expansion, size)

    def kept() -> tuple[Nodes, Float[Array, ""], Float[Array, ""]]:
        return _either(tries, trial, old), jnp.zeros_like(band.m), state.redundancy

    # Under `vmap` a `cond` runs both sides, so the outer test spares the selection once no signal needs it.
    nodes, variance, redundancy = quick_if(stalled, kept, lambda: jax.lax.cond(stalled, kept, selected))
    nodes, criterion = _used_first(nodes), Criterion(weighting.independent, redundancy, len(band.samples))

    def step(some: Nodes, columns: int) -> tuple[Estimate, Float[Array, " n"]]:
        fit = Fit(band, expansion, some, columns, shifts=False)
        new = take_step(fit, criterion, jnp.where(selecting, variance, fit.variance(criterion)), selecting)
        # Nodes that only converge keep their leverage, which is the dearest part of a step.
        left = quick_if(stalled, lambda: dof, lambda: jnp.where(stalled, dof, fit.dof()))
        return new._replace(nodes=size.padded(new.nodes), per_node=size.padded(new.per_node)), left

    new, new_dof = size.run(step, nodes, nodes.terms.sum(), SMALL_FIT)
    new = new._replace(nodes=merged(new.nodes, band.m))
    survivors = (new.nodes.free & (nodes.age > 0) & (new.nodes.order == nodes.order)).sum()
    further_terms = criterion.penalty(TERM_PENALTY) * (nodes.terms - nodes.free)
    penalties = nodes.free * node_penalties(nodes, band.m, criterion) + further_terms
    return State(
        Iterate(new, new_dof, weighting, penalties.sum()),
        state.best,
        new.improving | (survivors < old.free.sum()) | (survivors < nodes.free.sum()),
        jnp.where(tries, -1, state.idle),
        state.failed_trials + tries,
        redundancy,
        jnp.where(state.rounds == 0, new.common_blur, state.first_blur),
        state.rounds + 1,
        jnp.where(selecting | tries, -1, jnp.where(new.converged, _LAST_ROUNDS, state.converging + 1)),
    )


def _trial(estimate: Estimate, failed: Int[Array, ""], band: Band) -> tuple[Nodes, Bool[Array, ""]]:
    """Nodes that neither a candidate nor a step leads to, and whether they are worth trying."""
    nodes, per_node = estimate.nodes, estimate.per_node
    suspicion = (nodes.free & (nodes.order != KINK) & (nodes.blur > 0)) * per_node.local_misfit
    suspect, (as_peak, has_box) = suspicion.max() > _SUSPECT, joined(nodes, per_node.jumps, band.m)
    at_the_noise = per_node.local_misfit.max() < IN_DOUBT  # or the criterion cannot tell a box from a peak
    trial = _either(suspect, split(nodes, suspicion.argmax(), failed == 0, band.m), as_peak)
    return trial, jnp.where(suspect, failed < _WAYS_TO_SPLIT, has_box & (failed == 0) & at_the_noise)


def _selected(
    state: State, band: Band, expansion: Expansion, size: SearchSize
) -> tuple[Nodes, Float[Array, ""], Float[Array, ""]]:
    """What stays of the nodes and the candidates; the noise that all of them leave; and the redundancy."""
    estimate, weighting = state.now.estimate, state.now.weighting
    # Before any fit every signal is coloured, and after the first rounds only a remainder is.
    coloured = weighting.coloured & (state.rounds > 0) & (state.rounds < len(_FIRST_SEVERITIES))
    found = detect(band, expansion, estimate.residual, coloured, size.grid, size.nodes)
    criterion = Criterion(weighting.independent, found.redundancy, len(band.samples))

    few, spare = weighting.independent < FEW, _LEAST_GROWTH * (1 + (state.rounds == 0))
    budget = _COLUMNS_PER_SAMPLE * weighting.independent / found.redundancy
    budget = jnp.minimum(jnp.maximum(budget, estimate.nodes.unknowns + spare), size.columns)
    # Among few samples new terms would hold up nodes that still move, and a missing one does not show.
    budget, promising = jnp.where(few & estimate.far_off, 0, budget), few | estimate.per_node.promising
    pool = _used_first(extended(estimate.nodes, promising, found.candidates, band.m, budget))
    penalties = node_penalties(pool, band.m, criterion, _severity(state.rounds * ~found.crowded, weighting))

    def pruned(some: Nodes, columns: int) -> tuple[Int[Array, " nodes"], Float[Array, ""]]:
        fit = Fit(band, expansion, some, columns, shifts=True)
        return size.padded(significant_terms(fit, penalties[: len(some)], criterion)), fit.variance(criterion)

    # Under `vmap`, a signal that is no longer selecting comes along, but asks for no room.
    terms, variance = size.run(pruned, pool, pool.unknowns * (state.converging < 0), SMALL_POOL)
    return dataclasses.replace(pool, terms=terms), variance, found.redundancy


def _severity(rounds: Int[Array, ""], weighting: Weighting) -> Float[Array, ""]:
    """The factor on the penalty of a node."""
    last = len(_FIRST_SEVERITIES) - 1
    rising = jnp.array(_FIRST_SEVERITIES, weighting.amplitude.dtype)[jnp.minimum(rounds, last)]
    return jnp.where(weighting.detailed & (rounds >= last), _DETAIL_SEVERITY, rising)


def _used_first(nodes: Nodes) -> Nodes:
    return nodes[jnp.argsort(nodes.empty, stable=True)]


def _either(condition: Bool[Array, ""], first: _T, second: _T) -> _T:
    return jax.lax.cond(condition, lambda: first, lambda: second)
