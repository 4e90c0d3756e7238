"""The derivatives of what the search found. They follow from its last step being 0, not from its rounds."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Array, Complex, Float

from ..._base.numerics import epsilon
from ..._base.tracing import pinned
from .band import Band
from .fit import Design, Fit
from .newton import Newton
from .nodes import Terms
from .standing import Standing
from .step import jumps

_MOST_STEPS = 20  # the system is near the identity, as far as Gauss-Newton is near Newton
Located = tuple[Float[Array, " nodes"], Float[Array, " nodes"], Complex[Array, "nodes channels"]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def locate(band: Band, found: Standing, columns: int) -> Located:
    """The position, blur and jumps of each node, as functions of the band's samples and frequencies."""
    return found.outcome.nodes.position, found.outcome.nodes.blur, found.outcome.findings.jump


@locate.defjvp
@pinned
def _locate_jvp(
    columns: int, primals: tuple[Band, Standing], tangents: tuple[Band, Standing]
) -> tuple[Located, Located]:
    (band, found), d_band = primals, tangents[0]
    nodes, weighting = found.outcome.nodes, found.weighting
    free = jnp.stack([nodes.free, nodes.free & (nodes.blur != 0)], axis=1)
    radians = 2 * np.pi * jax.lax.stop_gradient(band.m)
    factors = weighting.weights / jax.lax.stop_gradient(jnp.where(band.kept, band.weights, 1))

    def step(offsets: Float[Array, "nodes 2"], inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """The Gauss-Newton step from nodes that are off by `offsets`, and their jumps."""
        given = jax.tree.map(jax.lax.stop_gradient, band)
        given = eqx.tree_at(lambda b: (b.frequencies, b.weights, b.samples), given, inputs)
        position, blur = nodes.position + offsets[:, 0] / radians, nodes.blur + offsets[:, 1]
        terms = Terms(given, factors * given.weights, weighting.amplitude)
        design = Design(
            given, terms, dataclasses.replace(nodes, position=position, blur=blur), columns, helpers=False
        )
        fit = Fit(design)
        return Newton(fit, jnp.ones_like(radians)).steps(free, 0 * offsets), jumps(fit)

    inputs, d_inputs = ((b.frequencies, b.weights, b.samples) for b in (band, d_band))
    zero = jnp.zeros(free.shape, radians.dtype)
    _, linear = jax.linearize(step, zero, inputs)
    unchanged = jax.tree.map(jnp.zeros_like, inputs)
    offsets = jax.lax.custom_linear_solve(
        lambda v: jnp.where(free, -linear(free * v, unchanged)[0], v),
        linear(zero, d_inputs)[0],
        _solve,
        _solve,
    )
    d_located = offsets[:, 0] / radians, offsets[:, 1], linear(offsets, d_inputs)[1]
    return locate(band, found, columns), d_located


def _solve(matrix: Callable[[Array], Array], right: Array) -> Array:
    """`bicgstab` alone cannot be transposed: its first guess seems to depend on `right`."""
    return bicgstab(matrix, right, tol=epsilon(right) ** 0.5, maxiter=_MOST_STEPS)[0]
