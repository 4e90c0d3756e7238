"""Check the values of the arguments ahead of time."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._base.status import Status, report
from ..._base.tracing import pinned
from .arguments import Arguments, culprits
from .layout import Layout
from .sampling import Sampling


def check_values(arguments: Arguments, real: bool) -> None:
    """Raise on bad values now, ahead of work that will run under `jit`, where nothing can raise."""
    status = _status(arguments, real) & Status.ERROR.value
    report(status, culprits(arguments, status))


@functools.partial(jax.jit, static_argnames="real")
@pinned
def _status(arguments: Arguments, real: bool) -> Int[Array, "*batch"]:
    frequencies, domain, weights, samples, x, edges = arguments
    edges = jnp.zeros(0) if edges is None else edges

    def one(samples: Array, weights: Array) -> Array:
        sampling = Sampling(frequencies, weights, domain, real)
        return sampling.status | sampling.check(samples)[1] | Layout(sampling, domain, edges, x).status

    with jax.numpy_rank_promotion("allow"):
        return jnp.vectorize(one, signature="(n),(n)->()")(samples, weights)
