"""`reconstruct`: from samples to values in one call."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ._arguments import Arguments, Numbers, culprits, gather
from ._methods import Hybrid, Method, check_shapes
from ._numerics import pinned
from ._pipeline import Pipeline
from ._problem import Layout, Sampling
from ._sizes import Sizes, sizes_for
from ._status import report


class Result(eqx.Module):
    values: Inexact[Array, "*batch p"]
    edges: Float[Array, "..."]
    method: Method
    residual: Float[Array, "*batch"]
    status: Int[Array, "*batch"]


def reconstruct(
    frequencies,
    samples,
    x,
    *,
    edges=(),
    method=None,
    domain=(0.0, 1.0),
    real=False,
    weights=None,
    matrix_free=None,
):
    method = Hybrid() if method is None else method
    arguments = gather(frequencies, samples=samples, x=x, edges=edges, domain=domain, weights=weights)
    pieces = np.size(arguments.edges) + 1
    check_shapes(method, pieces)
    result = _run(arguments, method, sizes_for(method, arguments, pieces, real, matrix_free), real)
    report(result.status, culprits(arguments, result.status))
    return result


@functools.partial(jax.jit, static_argnames="real")
@pinned
def _run(arguments: Arguments, method: Method, sizes: Sizes, real: bool) -> Result:
    sampling = Sampling(arguments.frequencies, arguments.weights, arguments.domain, real)
    pipeline = Pipeline(
        method, sampling, Layout(sampling, arguments.domain, arguments.edges, arguments.x), sizes
    )
    samples, status = sampling.check(arguments.samples)
    c = pipeline.analysis(samples)
    return Result(
        pipeline.values(c), pipeline.layout.edges, method, c.residual, status | c.status | pipeline.status
    )
