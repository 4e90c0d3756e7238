"""Move the nodes, and change their blur, by a Gauss-Newton step.

A node that moves by θ/2πm is multiplied by exp(-iθν), and one whose blur grows by s by exp(-sν²).
The terms' coefficients follow along, so only what they cannot mimic counts (variable projection).
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._base.linalg import solve
from ..._base.numerics import epsilon, power, safe_divide, times
from .fit import Fit
from .nodes import JUMP, Nodes

_STRIDE = 1.0  # the longest step of θ, over which exp(-iθν) is still roughly linear
_BLUR_STRIDE = 0.7  # and of s, for exp(-sν²)
_LEAST_STRIDE = 0.01  # of a stride: a step that turns back may always be this long
_LEAST_BLUR = 0.02  # a σ of 0.03 cells: anything less only stands in for terms that are missing
_WIDEST = 400.0  # a σ of 4.5 cells: anything wider is smooth
_REMOTE = 2.5  # the blur from which a parabola says nothing of a blur of 0
_BEYOND_DOUBT = 8.0  # a gain of four standard deviations
_NEAR_VERTEX = 2.0  # the largest θ over which a jump is tested for being a misplaced kink
_VERTEX_ERROR = 0.1  # the share of a misplaced kink's gain that the test's second order misses


class Newton(eqx.Module):
    """The normal equations for each node's θ and s, in this order."""

    normal: Float[Array, "2*nodes 2*nodes"]
    slope: Float[Array, " 2*nodes"]
    followers: Complex[Array, "channels 2*nodes k"]  # the part of each change that the columns can mimic

    def __init__(self, fit: Fit, scale: Float[Array, ""]):
        """`scale` is the variance of a weighted sample."""
        design = fit.design
        nu, weights = design.band.relative[None, None], design.terms.weights[None, None]
        signals = fit.shapes(fit.solution.coefficients) * design.waves[None]
        rates = jnp.concatenate([-1j * nu * signals, -(nu**2) * signals], axis=1)  # of the fitted samples
        weighted = rates.conj() * weights
        self.followers = times(times(weighted, design.squares.matrix.T), fit.solution.root).conj()
        whole, spanned = _real_gram(weighted.conj(), rates), _real_gram(self.followers, self.followers)
        # A step of one stride is thought as likely as the noise, which damps those that the fit leaves free.
        damping = scale / _strides(design.nodes).T.ravel() ** 2 + 1e4 * epsilon(nu) * jnp.diag(whole)
        self.normal = whole - spanned + jnp.diag(damping)
        self.slope = (weighted * fit.residual[:, None, :]).real.sum(axis=(0, 2))

    def steps(self, free: Bool[Array, "nodes 2"], forced: Float[Array, "nodes 2"]) -> Float[Array, "nodes 2"]:
        """The best steps of the free parameters, given those of the others."""
        free, forced = free.T.ravel(), jnp.where(free, 0, forced).T.ravel()
        matrix = jnp.where(free[:, None] & free[None, :], self.normal, jnp.eye(len(free), dtype=forced.dtype))
        right = jnp.where(free, self.slope - self.normal @ forced, forced)
        return solve(matrix, right, "full").reshape(2, -1).T

    def variances(self, free: Bool[Array, " nodes"]) -> Float[Array, " nodes"]:
        """Of each θ, for noise of variance 1."""
        identity = jnp.eye(len(free), dtype=self.slope.dtype)
        matrix = jnp.where(free[:, None] & free[None, :], self.normal[: len(free), : len(free)], identity)
        return jnp.diag(solve(matrix, identity, "full"))

    def own(self) -> tuple[Float[Array, "nodes 2"], Float[Array, "nodes 2"]]:
        """The step of each parameter and its inverse variance, were only its own node to move."""
        count = len(self.slope) // 2
        diagonal, slope = jnp.diag(self.normal).reshape(2, -1).T, self.slope.reshape(2, -1).T
        share = jnp.diag(self.normal, count)[:, None] / diagonal[:, ::-1]
        precision = diagonal - share * jnp.diag(self.normal, count)[:, None]
        return safe_divide(slope - share * slope[:, ::-1], precision), precision

    def common_blur(self, among: Bool[Array, " nodes"], unit: Float[Array, ""]) -> Float[Array, ""]:
        """The one step of s that suits all these nodes best; 0 unless it is beyond doubt."""
        steps, precision = (both[:, 1] * among for both in self.own())
        blur = safe_divide(steps @ precision, precision.sum())
        return jnp.where(blur**2 * precision.sum() > _BEYOND_DOUBT * unit, blur, 0)

    def coefficients(self, fit: Fit, steps: Float[Array, "nodes 2"]) -> Complex[Array, "channels k"]:
        """Those that should fit best after these steps."""
        mimicked = (self.followers * steps.T.ravel()[None, :, None]).sum(axis=1)
        return fit.solution.coefficients - mimicked @ fit.solution.root.T


def _real_gram(a: Complex[Array, "channels p n"], b: Complex[Array, "channels p n"]) -> Float[Array, "p p"]:
    return jnp.einsum("cpn,cqn->pq", a.real, b.real) + jnp.einsum("cpn,cqn->pq", a.imag, b.imag)


def _strides(nodes: Nodes) -> Float[Array, "nodes 2"]:
    return jnp.stack([_STRIDE * nodes.spread, _BLUR_STRIDE * nodes.spread**2], axis=1)


def blurred(nodes: Nodes, newton: Newton, worth: Float[Array, " nodes"]) -> Bool[Array, " nodes"]:
    """Which nodes' blur lowers the misfit by more than `worth`."""
    steps, precision = newton.own()
    blur = nodes.blur + steps[:, 1]
    pays = (blur > _LEAST_BLUR) & (blur**2 * precision[:, 1] > worth)
    return nodes.free & (pays | (nodes.blur > _REMOTE))


def limited(nodes: Nodes, steps: Float[Array, "nodes 2"]) -> Float[Array, "nodes 2"]:
    """The steps, no longer than a stride, nor than half of the last one if they turn back on it."""
    limit = jnp.where(steps * nodes.last_step < 0, abs(nodes.last_step) / 2, jnp.inf)
    limit = jnp.clip(limit, _LEAST_STRIDE * _strides(nodes), _strides(nodes))
    steps = jnp.clip(steps, -limit, limit)
    blur = jnp.clip(nodes.blur + steps[:, 1], 0, _WIDEST)
    return steps.at[:, 1].set(blur - nodes.blur)


def moved(nodes: Nodes, steps: Float[Array, "nodes 2"], m: Float[Array, ""]) -> Nodes:
    """The nodes after these steps."""
    position = nodes.position + steps[:, 0] / (2 * np.pi * m)
    return dataclasses.replace(
        nodes, position=position, blur=nodes.blur + steps[:, 1], last_step=steps, age=nodes.age + 1
    )


def vertices(
    nodes: Nodes, fit: Fit, newton: Newton, steps: Float[Array, "nodes 2"], worth: Float[Array, " nodes"]
) -> tuple[Bool[Array, " nodes"], Float[Array, " nodes"]]:
    """Which jumps are really kinks, and the θ that leads to each one's vertex.

    A kink a u² at θ looks like a jump -iθa u and a mass -θ²a/2, so the jump's own step is θ/2.
    """
    jump, kink = jnp.moveaxis(fit.amplitudes(), -1, 0)
    theta = safe_divide((1j * jump * kink.conj()).real.sum(axis=0), power(kink).sum(axis=0))
    precision = jnp.diag(newton.normal)[: len(nodes)]
    # As a kink it would lose what differs from that mass, and the part of its jump that no θ explains.
    mass_loss = precision * ((steps[:, 0] - theta / 2) ** 2 - _VERTEX_ERROR * (theta / 2) ** 2)
    left = safe_divide(power(jump + 1j * theta[None] * kink).sum(axis=0), power(jump).sum(axis=0))
    jump_loss = jnp.maximum(left - _VERTEX_ERROR, 0) * fit.design.per_node(
        fit.solution.losses * (fit.design.rank == 1)
    )
    near = (abs(theta) < _NEAR_VERTEX * nodes.spread) & (nodes.terms > 1)
    return nodes.free & (nodes.lead == JUMP) & near & (mass_loss + jump_loss < worth), theta
