"""`reconstruct`: from samples to values in one call."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from ._arguments import Arguments, Numbers, culprits, gather
from ._auto import choose_filter, fit_model
from ._cores import across_cores
from ._edges import search
from ._methods import Auto, Frame, Method, PiecewisePolynomial, check_shapes, edge_limit, invalid, replace
from ._numerics import concrete, each, pinned
from ._pipeline import Analysis, Coefficients, Pipeline
from ._problem import Layout, Sampling
from ._sizes import Sizes, sizes_for
from ._status import Status, flag, report


class Result(eqx.Module):
    """What `reconstruct` returns.

    Attributes:
        values: the signal at `x`. NaN where `status` holds an error.
        edges: sorted. Found edges have the batch's shape in front. Where signals have fewer than
            others, or under `jit`, they are padded with the domain's upper end, which has no effect.
        method: the one given or, for `Auto`, the `Hybrid` that it chose, with the batch's shape in
            front of each setting. With `edges` it can be passed to `plan`.
        residual: the misfit to the samples before filtering, relative to their norm.
        status: `Status` bits; 0 if all is well.
        noise: the rms noise of a sample of weight 1 that `Auto` worked with; else None.
    """

    values: Inexact[Array, "*batch p"]
    edges: Float[Array, "... e"]
    method: Method
    residual: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    noise: Float[Array, "*batch"] | None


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
    throw: bool = True,
) -> Result:
    """Recover a piecewise smooth f from samples[..., j] = ∫ f(x) exp(-2πi frequencies[j] x) dx.

    It works in the highest precision among frequencies, samples and x that JAX allows.

    Args:
        frequencies: shape (N,), in cycles per unit of x, in any order.
        samples: shape (..., N).
        x: shape (P,). At an edge the value is the right-hand limit; outside the domain it is 0.
        edges: the interior jumps and kinks; `()` for none. By default found for each signal.
        method: by default `Auto()`.
        domain: the interval on which f lives.
        real: f is real. The values then are too, and half of the spectrum is enough.
        weights: inverse variances, shaped like `frequencies` or `samples`. 0 drops a sample.
        matrix_free: use NUFFTs and conjugate gradients, not matrices. By default, chosen by size.
        throw: raise on an error in `status`, and warn on its other bits. Under `jit` and `vmap`
            values cannot be seen, so there `status` is all that there is.

    >>> from jaxrecon import examples, sampling
    >>> k = sampling.jittered(64)
    >>> result = reconstruct(k, examples.f2.samples(k), [0.299, 0.301], real=True)
    >>> [round(float(v), 3) for v in (*result.edges, *result.values)]
    [0.3, 0.7, 0.64, -0.315]
    """
    method = Auto() if method is None else method
    edges = () if edges is None and isinstance(method, Frame) else edges
    arguments = gather(frequencies, samples=samples, x=x, edges=edges, domain=domain, weights=weights)
    check_shapes(method, arguments.pieces)
    sizes = sizes_for(method, arguments, bool(real), matrix_free)
    if edges is None:
        batch, width = arguments.batch, _width(arguments, sizes)
        result = across_cores(_run, arguments, method, sizes, bool(real), batch=batch, width=width)
    else:
        result = _run(arguments, method, sizes, bool(real))
    if throw:
        report(result.status, culprits(arguments, result.status))
    if not isinstance(method, Auto):
        result = dataclasses.replace(result, method=method)
    return result if arguments.pieces else _without_padding(result, arguments)


@functools.partial(jax.jit, static_argnames="real")
@pinned
def _run(arguments: Arguments, method: Method, sizes: Sizes, real: bool) -> Result:
    samples, weights, domain = (
        jnp.asarray(a) for a in (arguments.samples, arguments.weights, arguments.domain)
    )

    def solve(item: tuple[Array, Array]) -> Result:
        assert arguments.x is not None
        sampling = Sampling(arguments.frequencies, item[1], domain, real)
        unit, status = sampling.check(item[0])
        edges, ceiling = arguments.edges, jnp.array(jnp.inf, domain.dtype)
        if edges is None:
            found, ceiling = search(sampling, unit[None], domain, edge_limit(method))
            edges, status = found.locations, status | found.status
        layout = Layout(sampling, domain, edges, arguments.x)
        if isinstance(method, Auto):
            result = _automatic(method, sampling, layout, unit, ceiling, sizes)
        else:
            pipeline = Pipeline.of(method, sampling, layout, sizes)
            coefficients = pipeline.analysis(unit)
            values, flags = pipeline.values(coefficients), coefficients.status | pipeline.status
            result = Result(values, layout.edges, Method(), coefficients.residual, flags, None)
        status |= result.status
        values = jnp.where((status & Status.ERROR.value)[..., None] != 0, jnp.nan, result.values)
        return dataclasses.replace(result, values=values, status=status)

    if arguments.edges is not None and weights.ndim == 1 and not isinstance(method, Auto):
        return solve((samples, weights))  # one operator serves the whole batch
    items = samples, jnp.broadcast_to(weights, samples.shape)
    result = each(solve, items, samples.shape[:-1], _width(arguments, sizes))
    if arguments.edges is None:
        return result
    return dataclasses.replace(result, edges=result.edges[(0,) * (samples.ndim - 1)])


def _width(arguments: Arguments, sizes: Sizes) -> int:
    """About how many numbers the work on one signal takes."""
    count = np.size(arguments.frequencies)
    return count * (sizes.columns + min(count, 4096))


def _automatic(
    auto: Auto,
    sampling: Sampling,
    layout: Layout,
    samples: Complex[Array, " n"],
    ceiling: Float[Array, ""],
    sizes: Sizes,
) -> Result:
    """Choose a method and run it. The filter is chosen last, from the frame's coefficients."""
    to_unit = jnp.sqrt(sampling.unit_weight) / sampling.length
    noise = None if auto.noise is None else jnp.asarray(auto.noise, to_unit.dtype) * to_unit
    model = fit_model(sampling, layout.pieces, samples, noise, ceiling, sizes)

    def finish(pipeline: Pipeline, coefficients: Coefficients, filters: tuple[Array, Array]) -> Result:
        status = coefficients.status | pipeline.status
        status |= flag(Status.POOR_FIT, model.poor_fit) | flag(Status.BAD_METHOD, invalid(auto))
        return Result(
            pipeline.values(coefficients),
            layout.edges,
            model.method(*filters),
            coefficients.residual,
            status,
            model.noise / to_unit,
        )

    def with_remainder() -> Result:
        analysis = Analysis(model.method(), sampling, layout.pieces, sizes)
        coefficients = analysis(samples)
        assert coefficients.series is not None
        filters = choose_filter(model, sampling, layout.pieces, coefficients.series)
        return finish(
            Pipeline.of(model.method(*filters), sampling, layout, sizes, analysis), coefficients, filters
        )

    def without_remainder() -> Result:
        off = 0 * layout.pieces.widths
        pipeline = Pipeline.of(PiecewisePolynomial(model.degrees), sampling, layout, sizes)
        return finish(pipeline, pipeline.analysis(samples), (off, off))

    return jax.lax.cond(model.modes > 0, with_remainder, without_remainder)


def _without_padding(result: Result, arguments: Arguments) -> Result:
    """Cut found edges, and settings per piece, down to what the signal with most edges needs."""
    edges, domain = concrete(result.edges), concrete(arguments.domain)
    if edges is None or domain is None or isinstance(result.edges, jax.core.Tracer):
        return result
    count, method = int((edges < domain[1]).sum(axis=-1).max()), result.method
    # Slicing in NumPy needs no compilation for each count.
    if result.noise is not None:
        cut = {
            name: jax.device_put(np.asarray(getattr(method, name))[..., : count + 1])
            for name in ("alpha", "kappa", "degree")
        }
        method = replace(method, **cut)
    return dataclasses.replace(result, edges=jax.device_put(edges[..., :count]), method=method)
