"""The two halves of a round, at fixed weights: prune a pool of nodes by the criterion, and move the rest."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._base.numerics import epsilon, power, safe_divide, times_real
from .criterion import TERM_PRICE, Evidence, prune
from .fit import Design, Fit, roughness
from .newton import Newton, blurred, limited, moved, vertices
from .nodes import JUMP, KINK, MASS, Nodes
from .offers import MORE_TERMS, tidied

# A node is picked from about 2m places, which alone would make its price log 2m. The rest of the
# price keeps the chance of a false node in noise near one in a hundred.
_PLACE_PRICE, _BASE_PRICE = 1.75, -0.2
_CROWD_REBATE = 0.8  # per log of the edges that there are: each makes the next one likelier
_MASS_PRICE, _KINK_PRICE = 6.0, 6.0  # on top. A false mass is a spike, and any smooth peak resembles a kink
_BLUR_PRICE = TERM_PRICE
_NODE_TERM_PRICE = 2.2  # lower than other terms', since one that is missing draws false nodes
_TERM_DOUBT = 0.5  # the power of the roughness that weighs on a node's later terms
_PROMISE = 1.5  # the gain, in units of the mean, at which a node's next terms are worth a fit
_RETREAT = 0.3  # the share that is taken of a step that would raise the misfit
_STILL = 0.03  # after a step of so few standard deviations, the next would change nothing


class Rules(eqx.Module):
    """What holds in a step."""

    evidence: Evidence
    strictness: Float[Array, ""]  # a factor on the price of a node
    choosing: Bool[Array, ""]  # if not, the model stays as it is and the nodes only converge


class Findings(eqx.Module):
    """What a step learns about each node."""

    gain: Float[Array, " nodes"]  # of all its terms, as a log likelihood
    vagueness: Float[Array, " nodes"]  # the variance of its θ
    roughness: Float[Array, " nodes"]
    promising: Bool[Array, " nodes"]  # the residual looks like its next terms
    jump: Complex[Array, "nodes channels"]


class Outcome(eqx.Module):
    """Where a step ends."""

    nodes: Nodes
    findings: Findings
    residual: Complex[Array, "channels n"]
    freedom: Float[Array, " n"]  # see `Fit.freedom`
    cost: Float[Array, ""]  # the sum of the prices
    common_blur: Float[Array, ""]  # of all the jumps, if it is significant; below 0 if they are too sharp
    changed: Bool[Array, ""]  # a node came or went, or moving them still gains
    hurried: Bool[Array, ""]  # moving them took away most of the misfit
    still: Bool[Array, ""]  # they have converged


class Kept(eqx.Module):
    """What stays of a pool."""

    nodes: Nodes
    doubt: Float[Array, " nodes"]  # the roughness around each, after a fit of the whole pool
    unit: Float[Array, ""]  # the misfit that is worth 1 in the criterion; 0 if nothing was chosen


def choose(design: Design, rules: Rules) -> Kept:
    """The terms that pay. The whole pool is fitted first, so the noise is gauged from what none explains."""
    evidence, whole = rules.evidence, Fit(design)
    local = (whole.residual * design.terms.weights[None])[:, None, :] * design.waves.conj()[None]
    rough = roughness(design, local, safe_divide(whole.solution.misfit, evidence.samples))
    prices = _node_prices(design.nodes, design.band.m, rules)
    pruned = prune(
        whole.solution,
        design.columns(prices, evidence.price(_NODE_TERM_PRICE)),
        evidence,
        doubt=rough[design.node] ** jnp.where(design.rank > 1, _TERM_DOUBT, 1),
        shade=whole.shade()[design.node] * (design.rank == 0),
    )
    nodes = dataclasses.replace(design.nodes, terms=design.per_node(pruned.kept).astype(jnp.int32))
    return Kept(nodes, rough, _unit(whole, evidence, design.used.sum()))


def take_step(design: Design, doubt: Float[Array, " nodes"], unit: Float[Array, ""], rules: Rules) -> Outcome:
    """Move the nodes in `design`, for which `doubt` and `unit` are those of `Kept`."""
    nodes, evidence, weights, fit = design.nodes, rules.evidence, design.terms.weights, Fit(design)
    unit = jnp.where(unit > 0, unit, _unit(fit, evidence, (nodes.terms + nodes.free).sum()))
    newton = Newton(fit, unit)
    move = _move(nodes, fit, newton, unit, doubt, rules.choosing)

    before, after = ((power(residual) @ weights).sum() for residual in (fit.residual, move.residual))
    usual = safe_divide(after, evidence.samples)
    local = (move.residual * weights[None])[:, None, :] * move.waves.conj()[None]
    findings = Findings(
        design.per_node(fit.solution.losses) / unit,
        newton.variances(nodes.free) * fit.solution.misfit / evidence.freedom(fit.solution.kept.sum()),
        roughness(design, local, usual),
        _next_gains(design, nodes, local) > _PROMISE * usual,
        jumps(fit),
    )
    prices = _node_prices(nodes, design.band.m, dataclasses.replace(rules, strictness=1.0))
    cost = nodes.free @ prices + evidence.price(_NODE_TERM_PRICE) * (nodes.terms - nodes.free).sum(
        dtype=unit.dtype
    )
    came_or_went = (move.nodes.free != (nodes.free & (nodes.age > 0))) | (move.nodes.lead != nodes.lead)
    travel = move.steps.T.ravel() ** 2 @ jnp.diag(newton.normal) / unit
    return Outcome(
        move.nodes,
        findings,
        move.residual,
        fit.freedom(),
        cost,
        newton.common_blur(nodes.free & (nodes.lead == JUMP), unit),
        changed=came_or_went.any() | (before - after > TERM_PRICE * unit),
        hurried=after < before / 2,
        still=(travel < _STILL**2) | (abs(move.steps).max() < 30 * epsilon(unit) * design.band.m),
    )


def jumps(fit: Fit) -> Complex[Array, "nodes channels"]:
    """The height of each jump, in the units of the band's samples."""
    design = fit.design
    return 2j * np.pi * design.band.m * fit.amplitudes()[..., 0].T * (design.nodes.lead == JUMP)[:, None]


def _node_prices(nodes: Nodes, m: Float[Array, ""], rules: Rules) -> Float[Array, " nodes"]:
    """The price of each node, with its first term."""
    crowd = jnp.log1p((nodes.sharp & (nodes.age > 0)).sum(dtype=m.dtype)) * (rules.strictness <= 1)
    odds = _BASE_PRICE + _PLACE_PRICE * jnp.log(2 * m) - _CROWD_REBATE * crowd
    rarity = _MASS_PRICE * (nodes.lead == MASS) + _KINK_PRICE * (nodes.lead == KINK)
    return rules.evidence.price(rules.strictness * odds + rarity) + _BLUR_PRICE * (nodes.blur != 0)


def _unit(fit: Fit, evidence: Evidence, unknowns: Int[Array, ""]) -> Float[Array, ""]:
    return fit.solution.misfit / evidence.freedom(unknowns) + epsilon(evidence.samples) ** 4


class _Move(eqx.Module):
    nodes: Nodes
    steps: Float[Array, "nodes 2"]
    waves: Complex[Array, "nodes n"]
    residual: Complex[Array, "channels n"]


def _move(
    nodes: Nodes, fit: Fit, newton: Newton, unit: Array, doubt: Float[Array, " nodes"], choosing: Array
) -> _Move:
    """Decide which nodes are blurred and which are kinks, and take the Gauss-Newton step."""
    band, weights, was_soft = fit.design.band, fit.design.terms.weights, nodes.free & (nodes.blur != 0)
    soft = jnp.where(choosing, blurred(nodes, newton, _BLUR_PRICE * unit * doubt), was_soft)
    sharpening = jnp.stack([0 * nodes.blur, -nodes.blur * was_soft], axis=1)
    free = jnp.stack([nodes.free, soft], axis=1)
    ideal = newton.steps(free, sharpening)
    steps = jnp.where(free, limited(nodes, ideal), sharpening)

    waves = moved(nodes, steps, band.m).waves(band)
    residual = band.samples - (fit.shapes(newton.coefficients(fit, steps)) * waves[None]).sum(axis=1)
    rise = ((power(residual) - power(fit.residual)) @ weights).sum()
    landed = rise < unit * (1 + _BLUR_PRICE * (was_soft & ~soft).sum(dtype=unit.dtype))
    # That forecast is poor in a narrow band. A step that goes on the way of the last needs no retreat.
    steps = jnp.where(free & ~landed & (steps * nodes.last_step <= 0), _RETREAT * steps, steps)

    kinks, vertex = vertices(nodes, fit, newton, ideal, TERM_PRICE * unit * doubt)
    kinks &= choosing
    after = moved(nodes, steps.at[:, 0].set(jnp.where(kinks, vertex, steps[:, 0])), band.m)
    after = dataclasses.replace(
        after,
        lead=after.lead + kinks,
        terms=after.terms - kinks,
        last_step=jnp.where((kinks | (nodes.age == 0))[:, None], 0, steps),
    )
    return _Move(tidied(after, band.m), steps, waves, jnp.where(landed, residual, fit.residual))


def _next_gains(
    design: Design, nodes: Nodes, local: Complex[Array, "channels nodes n"]
) -> Float[Array, " nodes"]:
    """What the better of each node's next terms would gain on its own."""
    leads, terms, _ = design.terms.rows.shape
    gains = power(times_real(local, design.terms.rows.reshape(leads * terms, -1).T)).sum(axis=0)
    gains = gains.reshape(len(nodes), leads, terms)[jnp.arange(len(nodes)), nodes.lead]
    ahead = jnp.arange(terms)[None, :] - nodes.terms[:, None]
    return jnp.where((ahead >= 0) & (ahead < MORE_TERMS), gains, 0).max(axis=1)
