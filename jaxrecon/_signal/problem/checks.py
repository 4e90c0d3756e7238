"""Check the values of the arguments ahead of time."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._base.compiling import quick_jit
from ..._base.status import Status, report
from ..._base.tracing import pinned
from .arguments import BATCH_AXES, Arguments, culprits, each_signal
from .layout import Layout
from .sampling import Sampling


def check_values(arguments: Arguments, real: bool) -> None:
    """Raise on bad values now, ahead of work that will run under `jit`, where nothing can raise."""
    status = _status(arguments, real) & Status.ERROR.value
    report(status, culprits(arguments, status))


@quick_jit("real", hasty=False, batch_axes=lambda *_: (BATCH_AXES,))
@pinned
def _status(arguments: Arguments, real: bool) -> Int[Array, "*batch"]:
    def solve(entry: Arguments) -> Array:
        frequencies, domain, weights, samples, x, edges = entry
        sampling = Sampling(frequencies, weights, domain, real)
        layout = Layout(sampling, domain, jnp.zeros(0) if edges is None else edges, x)
        return sampling.status | sampling.check(jnp.asarray(samples))[1] | layout.status

    return each_signal(solve, arguments, arguments.distinct, together=True)
