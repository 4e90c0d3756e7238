"""One Gauss-Newton step of the nodes, which also decides which are blurred and which are kinks."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ...._base.numerics import epsilon, power, quick_turn, safe_divide, times, times_real
from ...._base.tracing import stored
from ..criterion import DECISIVE, SIGNIFICANT, Criterion
from .fit import Fit
from .newton import Newton, Steps, moved, trust_radii
from .nodes import JUMP, Nodes
from .pool import MORE_TERMS

IN_DOUBT = 1.2  # the local misfit from which a node's model is in doubt
_LEAST_RADIUS = 0.01  # of the trust radius: a step that turns back may always be this long
_BACKTRACK = (
    0.3  # the share that is taken of a step that seems to raise the misfit, unless it goes on as before
)
_LEAST_BLUR = 0.02  # a σ of 0.03 cells: anything less only stands in for terms that are missing
_MOST_BLUR = 400.0  # a σ of 4.5 cells: anything wider is smooth
_NEAR_VERTEX = 2.0  # the largest θ over which a jump is tested for being a misplaced kink
_VERTEX_ERROR = 0.1  # the share of a misplaced kink's gain that the test's second order misses
_BY_CHANCE = 1.5  # noise often gives so many times the mean gain
_NEARBY = np.arange(-6, 6.1, 0.5)  # the cells around a node over which its misfit is gauged
_CONVERGED = 0.03  # after a step of so few standard deviations, the next would change nothing
_ROUNDING = 30.0  # a θ of so many εm is five units in the last place of a position


class PerNode(NamedTuple):
    """What a step learns about each node."""

    jumps: Complex[Array, "nodes channels"]
    gain: Float[Array, " nodes"]  # the sum of its terms' drop-one losses, as a log likelihood
    place_variance: Float[Array, " nodes"]  # that of θ
    local_misfit: Float[Array, " nodes"]  # the residual's power near it, over what noise often gives
    promising: Bool[Array, " nodes"]  # the residual looks like its next terms


class Estimate(NamedTuple):
    """Where a step ends."""

    nodes: Nodes
    per_node: PerNode
    residual: Complex[Array, "channels n"]
    common_blur: Float[Array, ""]  # of all the jumps, if it is significant; below 0 if they are too sharp
    improving: Bool[Array, ""]  # the step gained significantly
    far_off: Bool[Array, ""]  # it took away most of the misfit
    converged: Bool[Array, ""]


def take_step(
    fit: Fit, criterion: Criterion, variance: Float[Array, ""], selecting: Bool[Array, ""]
) -> Estimate:
    """`variance` is that of a whitened sample. Unless `selecting`, each node stays of its kind."""
    band, nodes, weights, newton = fit.band, fit.nodes, fit.expansion.weights, Newton(fit, variance)
    blur_steps, precision = newton.own_blur()
    blur, was_soft = nodes.blur + blur_steps, nodes.free & (nodes.blur != 0)
    significant = nodes.free & (blur > _LEAST_BLUR) & (blur**2 * precision > SIGNIFICANT * variance)
    soft = jnp.where(selecting, significant, was_soft)

    free, sharpening = jnp.stack([nodes.free, soft], 1), jnp.stack([0 * blur, -nodes.blur * was_soft], 1)
    ideal = newton.steps(free, sharpening)
    steps = jnp.where(free, _limited(nodes, ideal), sharpening)
    waves = moved(nodes, steps, band.m).waves(band)
    residual = band.samples - (fit.envelopes(newton.coefficients(fit, steps)) * waves[None]).sum(axis=1)
    before, after = ((power(r) @ weights).sum() for r in (fit.residual, residual))
    # That forecast is poor in a narrow band. The next round's fit will tell.
    sound = after - before < variance * (1 + SIGNIFICANT * (was_soft & ~soft).sum(dtype=variance.dtype))
    residual, after = jnp.where(sound, residual, fit.residual), jnp.where(sound, after, before)
    steps = jnp.where(free & ~sound & (steps * nodes.last_step <= 0), _BACKTRACK * steps, steps)

    kinks, to_vertex = _misplaced_kinks(fit, newton, ideal, variance)
    kinks &= selecting
    new = dataclasses.replace(
        moved(nodes, steps.at[:, 0].set(jnp.where(kinks, to_vertex, steps[:, 0])), band.m),
        order=nodes.order + kinks,
        terms=nodes.terms - kinks,
        age=nodes.age + 1,
        last_step=jnp.where((kinks | (nodes.age == 0))[:, None], 0, steps),
    )

    centred = (residual * weights[None])[:, None, :] * waves.conj()[None]  # with each node in turn at 0
    chance = _BY_CHANCE * safe_divide(after, criterion.samples)
    per_node = PerNode(
        fit.jumps(),
        fit.per_node(fit.solution.losses) / variance,
        newton.place_variances(nodes.free) * fit.solution.misfit / criterion.dof(nodes.terms.sum()),
        safe_divide(_nearby_gain(fit, centred), chance),
        _next_gain(fit, centred) > chance,
    )
    precision *= nodes.free & (nodes.order == JUMP)
    common_blur = safe_divide(blur_steps @ precision, precision.sum())
    travel = steps.T.ravel() ** 2 @ jnp.diag(newton.normal) / variance
    return Estimate(
        new,
        per_node,
        residual,
        jnp.where(common_blur**2 * precision.sum() > DECISIVE * variance, common_blur, 0),
        improving=before - after > SIGNIFICANT * variance,
        far_off=after < before / 2,
        converged=(travel < _CONVERGED**2) | (abs(steps).max() < _ROUNDING * epsilon(variance) * band.m),
    )


def _limited(nodes: Nodes, steps: Steps) -> Steps:
    """Within the trust radius, and no longer than half of the last step if they turn back on it."""
    limit = jnp.where(steps * nodes.last_step < 0, abs(nodes.last_step) / 2, jnp.inf)
    limit = jnp.clip(limit, _LEAST_RADIUS * trust_radii(nodes), trust_radii(nodes))
    steps = jnp.clip(steps, -limit, limit)
    return steps.at[:, 1].set(jnp.clip(nodes.blur + steps[:, 1], 0, _MOST_BLUR) - nodes.blur)


def _misplaced_kinks(
    fit: Fit, newton: Newton, steps: Steps, variance: Float[Array, ""]
) -> tuple[Bool[Array, " nodes"], Float[Array, " nodes"]]:
    """Which jumps are really kinks, and the θ that leads to each one's vertex.

    A kink a u² at θ looks like a jump -iθa u and a mass -θ²a/2, so the jump's own step is θ/2.
    """
    nodes, (jump, kink) = fit.nodes, jnp.moveaxis(fit.amplitudes(), -1, 0)
    theta = safe_divide((1j * jump * kink.conj()).real.sum(axis=0), power(kink).sum(axis=0))
    # As a kink it would lose what differs from that mass, and the part of its jump that no θ explains.
    mass = (steps[:, 0] - theta / 2) ** 2 - _VERTEX_ERROR * (theta / 2) ** 2
    left = safe_divide(power(jump + 1j * theta[None] * kink).sum(axis=0), power(jump).sum(axis=0))
    loss = jnp.diag(newton.normal)[: len(nodes)] * mass
    loss += jnp.maximum(left - _VERTEX_ERROR, 0) * fit.per_node(fit.solution.losses * (fit.rank == 1))
    near = (abs(theta) < _NEAR_VERTEX * nodes.width) & (nodes.terms > 1)
    return nodes.free & (nodes.order == JUMP) & near & (loss < SIGNIFICANT * variance), theta


def _nearby_gain(fit: Fit, centred: Complex[Array, "channels nodes n"]) -> Float[Array, " nodes"]:
    """What a further jump would gain, as a mean over the places around each node."""
    shifts = stored(quick_turn(jnp.outer(fit.band.relative, jnp.asarray(_NEARBY, fit.band.m.dtype))))
    return power(times(centred, shifts * fit.expansion.rows[JUMP, 0][:, None])).sum(axis=0).mean(axis=-1)


def _next_gain(fit: Fit, centred: Complex[Array, "channels nodes n"]) -> Float[Array, " nodes"]:
    """What the better of each node's next terms would gain on its own."""
    nodes, (orders, terms, _) = fit.nodes, fit.expansion.rows.shape
    gains = power(times_real(centred, fit.expansion.rows.reshape(orders * terms, -1).T)).sum(axis=0)
    gains = gains.reshape(len(nodes), orders, terms)[jnp.arange(len(nodes)), nodes.order]
    ahead = jnp.arange(terms)[None, :] - nodes.terms[:, None]
    return jnp.where((ahead >= 0) & (ahead < MORE_TERMS), gains, 0).max(axis=1)
