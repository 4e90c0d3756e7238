"""`reconstruct`: from samples to values in one call."""

import dataclasses
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Numbers
from .._base.compiling import quick_jit
from .._base.errors import InputError
from .._base.method import Method
from .._base.settings import with_traced_counts
from .._base.sharding import cut, mesh_of, on_host, on_their_device
from .._base.status import Status, report
from .._base.tracing import pinned, traced
from .._methods.auto import Auto
from .._signal.automatic.auto import AfterSearch
from .._signal.methods.base import FixedMethod, Result, Signal, SignalMethod, fitting_method
from .._signal.methods.error_bars import judge_of, with_error_bars
from .._signal.problem.arguments import BATCH_AXES, Arguments, culprits, each_signal, gather, set_aside
from .._signal.problem.extent import Extent
from .._signal.problem.layout import in_order
from .._signal.problem.padding import padded, worth_padding
from .._signal.problem.sampling import Sampling
from .running import run


@on_their_device
def reconstruct(
    frequencies: Numbers,
    samples: Numbers,
    x: Numbers,
    *,
    edges: Numbers | None = None,
    method: Method | None = None,
    domain: Numbers = (0.0, 1.0),
    real: bool = False,
    weights: Numbers | None = None,
    matrix_free: bool | None = None,
    error_bars: bool = False,
    throw: bool = True,
) -> Result:
    """Recover a piecewise smooth f from samples[..., j] = ∫ f(x) exp(-2πi frequencies[j] x) dx.

    It works in the highest precision among frequencies, samples and x that JAX allows.

    `frequencies`, `edges` and `weights` are one row for all signals, or have the batch's axes in front, so
    that each signal has its own. Along an axis of size 1 there, signals share their row.

    Args:
        frequencies: shape (N,), in cycles per unit of x, in any order.
        samples: shape (..., N).
        x: shape (P,). At an edge the value is the right-hand limit; outside the domain it is 0.
        edges: the interior jumps and kinks; `()` for none. Pad rows with the domain's upper end. By default
            found for each signal.
        method: by default `Auto()`.
        domain: the interval on which f lives.
        real: f is real. The values then are too, and half of the spectrum is enough.
        weights: inverse variances, one for each frequency. 0 drops a sample.
        matrix_free: use NUFFTs and conjugate gradients, not matrices. By default, chosen by size.
        error_bars: also give the standard deviation of each value's and each edge's whole error.
        throw: raise on an error in `status`, and warn on its other bits. Under `jit` and `vmap`
            values cannot be seen, so there `status` is all that there is.

    >>> from jaxrecon import examples, sampling
    >>> k = sampling.jittered(64)
    >>> result = reconstruct(k, examples.f2.samples(k), [0.299, 0.301], real=True)
    >>> [round(float(v), 3) for v in (*result.edges, *result.values)]
    [0.3, 0.7, 0.64, -0.315]
    """
    arguments = gather(frequencies, samples=samples, x=x, edges=edges, domain=domain, weights=weights)
    method = fitting_method(Auto() if method is None else method, arguments.pieces)
    fixed = isinstance(method, FixedMethod)
    judge = judge_of(method) if error_bars else None
    if edges is None and not method.uses_edges:
        if error_bars:
            raise InputError(
                f"{type(method).__name__} finds no edges, which `error_bars` need: give `edges`."
            )
        arguments = arguments._replace(edges=np.zeros(0, jnp.result_type(arguments.x)))
    elif edges is None and fixed:
        method = AfterSearch(method)

    # A method that chooses its settings is so slow to compile that nearby sizes are better shared.
    given, padding = arguments, not fixed and worth_padding(arguments, method)
    arguments = padded(given) if padding else given
    extent = Extent.of(arguments, arguments.pieces or method.most_pieces(), bool(real), matrix_free)
    judging = None if judge is None else (with_traced_counts(judge), judge.sizes(extent))
    options = with_traced_counts(method), method.sizes(extent), judging, bool(real)
    apart = arguments.batch if arguments.edges is None else ()
    result = run(
        _run, arguments, options, apart=apart, small=padding, adaptive=not isinstance(method, FixedMethod)
    )
    result = _without_padding(result, given) if padding else result
    if throw:
        named = set_aside(result.weights, given.weights, given.frequencies, given.domain)
        report(result.status, culprits(given, result.status) | named)
    return _as_shown(result, method, given)


@quick_jit("real", batch_axes=lambda *_: (BATCH_AXES,))
@pinned
def _run(arguments: Arguments, method: SignalMethod, sizes: Any, judging: Any, real: bool) -> Result:
    """Edges that were given are None in the result, since they may have no batch in front.

    `judging` is the hybrid that gives the error bars, with its sizes, or None.
    """
    known, fixed = arguments.edges is not None, isinstance(method, FixedMethod)

    def solve(entry: Any) -> Result:
        frequencies, domain, weights, samples, x, edges = entry
        sampling = Sampling(frequencies, weights, domain, real)
        unit, status = sampling.check(samples)
        signal = Signal(sampling, unit, domain, x, edges if known else x[:0], known)
        result = method.solve(signal, sizes)
        status |= sampling.status | result.status
        if judging is None:
            result = dataclasses.replace(result, edge_error_bars=None)
        else:
            result = with_error_bars(result, signal, *judging)
        failed = (status & Status.ERROR.value)[..., None] != 0
        values, bars = jax.tree.map(
            lambda a: jnp.where(failed, jnp.nan, a), (result.values, result.error_bars)
        )
        edges = None if known else result.edges
        return dataclasses.replace(result, values=values, status=status, edges=edges, error_bars=bars)

    # One operator of a fixed method serves all signals that differ in their samples alone.
    return each_signal(solve, arguments, arguments.distinct if fixed else arguments.batch)


def _without_padding(result: Result, given: Arguments) -> Result:
    trust = cast(Any, result.method).trust
    method = eqx.tree_at(lambda chosen: chosen.trust, result.method, cut(trust, np.s_[..., : given.size]))
    values, bars = jax.tree.map(
        lambda a: cut(a, np.s_[..., : given.points]), (result.values, result.error_bars)
    )
    weights = cut(result.weights, np.s_[..., : given.size])
    return dataclasses.replace(result, values=values, error_bars=bars, weights=weights, method=method)


# Of its own accord, JAX cannot differentiate a sort along explicit axes.
_in_order = quick_jit(hasty=False, batch_axes=lambda *_: (BATCH_AXES.edges,))(in_order)


def _as_shown(result: Result, method: SignalMethod, arguments: Arguments) -> Result:
    """Cut found edges, and settings per piece, down to what the signal with most edges needs."""
    if arguments.edges is not None:
        given = arguments.edges, arguments.domain
        edges = jax.device_put(in_order(*given)) if mesh_of(given) is None else _in_order(*given)
        bars = None if result.error_bars is None else jnp.zeros_like(edges)
        result = dataclasses.replace(result, edges=edges, edge_error_bars=bars)
    if arguments.edges is not None or traced((result.edges, arguments.domain)):
        return dataclasses.replace(result, method=method.shown(result.method, None))
    count = int((on_host(result.edges) < on_host(arguments.domain)[1]).sum(axis=-1).max())
    edges, bars = jax.tree.map(lambda a: cut(a, np.s_[..., :count]), (result.edges, result.edge_error_bars))
    shown = method.shown(result.method, count + 1)
    return dataclasses.replace(result, edges=edges, edge_error_bars=bars, method=shown)
