"""The Gauss-Newton equations for the nodes' places and blurs, and the derivatives that follow from them.

A node that moves by θ/2πm is multiplied by exp(-iθν), and one whose blur grows by s by exp(-sν²).
The terms' coefficients follow along, so only what they cannot mimic counts (variable projection).
"""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Array, Bool, Complex, Float

from ...._base.linalg import solve
from ...._base.numerics import epsilon, safe_divide, times
from ...._base.tracing import pinned
from ..band import Band
from .fit import Fit
from .nodes import Expansion, Nodes
from .weighting import Weighting

Steps = Float[Array, "nodes 2"]
"""Each node's θ and s."""
_TRUST_RADII = 1.0, 0.7  # of θ and s, within which exp(-iθν) and exp(-sν²) are roughly linear
_CANCELLATION = 1e4  # rounding units that the normal matrix may be off by, as a difference of two larger ones
_MOST_ITERATIONS = 20  # for a derivative, whose system is near the identity as Gauss-Newton is near Newton


def trust_radii(nodes: Nodes) -> Steps:
    """The longest steps."""
    return jnp.stack([_TRUST_RADII[0] * nodes.width, _TRUST_RADII[1] * nodes.width**2], axis=1)


def moved(nodes: Nodes, steps: Steps, m: Float[Array, ""]) -> Nodes:
    """After these steps."""
    position = nodes.position + steps[:, 0] / (2 * np.pi * m)
    return dataclasses.replace(nodes, position=position, blur=nodes.blur + steps[:, 1])


class Newton(eqx.Module):
    """The normal equations for all θ, and then all s."""

    normal: Float[Array, "2*nodes 2*nodes"]
    slope: Float[Array, " 2*nodes"]
    absorbed: Complex[Array, "channels 2*nodes k"]  # the part of each change that the terms can mimic

    def __init__(self, fit: Fit, variance: Float[Array, ""]):
        """`variance` is that of a whitened sample."""
        nu, weights = fit.band.relative[None, None], fit.expansion.weights[None, None]
        signals = fit.envelopes(fit.solution.coefficients) * fit.waves[None]
        jacobian = jnp.concatenate([-1j * nu * signals, -(nu**2) * signals], axis=1)
        weighted = jacobian.conj() * weights
        self.absorbed = times(times(weighted, fit.matrix.T), fit.solution.root).conj()
        whole, spanned = _real_gram(weighted.conj(), jacobian), _real_gram(self.absorbed, self.absorbed)
        # A step of one radius is thought as likely as the noise, which damps those that the fit leaves free.
        damping = variance / trust_radii(fit.nodes).T.ravel() ** 2 + _CANCELLATION * epsilon(nu) * jnp.diag(
            whole
        )
        self.normal = whole - spanned + jnp.diag(damping)
        self.slope = (weighted * fit.residual[:, None, :]).real.sum(axis=(0, 2))

    def steps(self, free: Bool[Array, "nodes 2"], forced: Steps) -> Steps:
        """The best steps of the free parameters, given those of the others."""
        free, forced = free.T.ravel(), jnp.where(free, 0, forced).T.ravel()
        right = jnp.where(free, self.slope - self.normal @ forced, forced)
        return solve(_restricted(self.normal, free), right, "full").reshape(2, -1).T

    def place_variances(self, free: Bool[Array, " nodes"]) -> Float[Array, " nodes"]:
        """Of each θ, for noise of variance 1."""
        matrix = _restricted(self.normal[: len(free), : len(free)], free)
        return jnp.diag(solve(matrix, jnp.eye(len(free), dtype=matrix.dtype), "full"))

    def own_blur(self) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
        """The step of each s and its inverse variance, were only its own node to move."""
        (of_place, of_blur), slopes = jnp.diag(self.normal).reshape(2, -1), self.slope.reshape(2, -1)
        mixed = jnp.diag(self.normal, len(of_place))
        precision = of_blur - mixed**2 / of_place
        return safe_divide(slopes[1] - mixed / of_place * slopes[0], precision), precision

    def coefficients(self, fit: Fit, steps: Steps) -> Complex[Array, "channels k"]:
        """Those that should fit best after these steps."""
        absorbed = (self.absorbed * steps.T.ravel()[None, :, None]).sum(axis=1)
        return fit.solution.coefficients - absorbed @ fit.solution.root.T


def _real_gram(a: Complex[Array, "channels p n"], b: Complex[Array, "channels p n"]) -> Float[Array, "p p"]:
    return jnp.einsum("cpn,cqn->pq", a.real, b.real) + jnp.einsum("cpn,cqn->pq", a.imag, b.imag)


def _restricted(matrix: Float[Array, "p p"], free: Bool[Array, " p"]) -> Float[Array, "p p"]:
    return jnp.where(free[:, None] & free[None, :], matrix, jnp.eye(len(free), dtype=matrix.dtype))


Located = tuple[Float[Array, " nodes"], Float[Array, " nodes"], Complex[Array, "nodes channels"]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def located(band: Band, nodes: Nodes, jumps: Array, weighting: Weighting, columns: int) -> Located:
    """The converged nodes' positions, blurs and jumps, as functions of the band's samples and frequencies.

    Their derivatives are implicit: the next step stays 0. `lax.custom_root` and optimistix would trace that
    step in every call, and so delay the first answer of those who take no derivative.
    """
    return nodes.position, nodes.blur, jumps


@located.defjvp
@pinned
def _located_jvp(columns: int, primals: tuple, tangents: tuple) -> tuple[Located, Located]:
    (band, nodes, _, weighting), d_band = primals, tangents[0]
    free = jnp.stack([nodes.free, nodes.free & (nodes.blur != 0)], axis=1)
    constant = jax.lax.stop_gradient(band)
    whitening = weighting.weights / jnp.where(constant.kept, constant.weights, 1)

    def step(offsets: Steps, inputs: tuple[Array, Array, Array]) -> tuple[Steps, Array]:
        """The Gauss-Newton step from nodes that are off by `offsets`, and their jumps."""
        given = eqx.tree_at(lambda b: (b.frequencies, b.weights, b.samples), constant, inputs)
        expansion = Expansion(given, whitening * given.weights, weighting.amplitude)
        fit = Fit(given, expansion, moved(nodes, offsets, given.m), columns, shifts=False)
        return Newton(fit, jnp.ones_like(given.m)).steps(free, 0 * offsets), fit.jumps()

    inputs, d_inputs = ((b.frequencies, b.weights, b.samples) for b in (band, d_band))
    zero, unchanged = jnp.zeros(free.shape, band.m.dtype), jax.tree.map(jnp.zeros_like, inputs)
    _, linear = jax.linearize(step, zero, inputs)
    offsets = jax.lax.custom_linear_solve(
        lambda v: jnp.where(free, -linear(free * v, unchanged)[0], v),
        linear(zero, d_inputs)[0],
        _solve,
        _solve,
    )
    changes = offsets[:, 0] / (2 * np.pi * constant.m), offsets[:, 1], linear(offsets, d_inputs)[1]
    return located(*primals, columns), changes


def _solve(matrix: Callable[[Array], Array], right: Array) -> Array:
    """`bicgstab` alone cannot be transposed: its first guess seems to depend on `right`."""
    return bicgstab(matrix, right, tol=epsilon(right) ** 0.5, maxiter=_MOST_ITERATIONS)[0]
