"""`plan`: do all the work that does not depend on the samples once, and keep it."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int

from ._arguments import Arguments, Numbers, as_array, as_samples, culprits, gather
from ._errors import InputError
from ._matrices import Matrices
from ._methods import Auto, Hybrid, Method, check_shapes
from ._numerics import concrete, in_blocks, pinned, power, safe_divide
from ._pipeline import Pipeline
from ._problem import Layout, Sampling
from ._sizes import Sizes, sizes_for
from ._status import report

_PROBES = 128


class Plan(eqx.Module):
    """A reconstruction as a linear operator, and a pytree. Make one with `plan`.

    Attributes:
        edges: the edges, sorted.
        method: the method.
        status: `Status` bits that follow from the frequencies, points, edges and method.
    """

    edges: Float[Array, " e"]
    method: Method
    status: Int[Array, ""]
    _operator: Matrices | Pipeline
    _weights: Float[Array, " n"]
    _real: bool = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)
    """The number of points, and of samples."""

    def __call__(self, samples: Numbers) -> Inexact[Array, "*batch p"]:
        """The values for `samples` of shape (..., N), in the plan's precision.

        The samples' values are not checked: a NaN spoils its own signal and no other.
        """
        return _apply(self, as_samples(samples, self.shape[1]))

    def adjoint(self, values: Numbers) -> Complex[Array, "*batch n"]:
        """Aᴴ `values`, so that ⟨Ay, v⟩ = ⟨y, Aᴴv⟩; with `real`, for the real part of ⟨·, ·⟩."""
        array = as_array("values", values, complex_ok=True)
        if array.shape[-1:] != self.shape[:1]:
            raise InputError(
                f"`values` has shape {array.shape}, but its last axis must match the {self.shape[0]} points."
            )
        return _adjoint(self, array)

    def error_bars(self, noise: Float[ArrayLike, ""] = 1.0) -> Float[Array, " p"]:
        """The rms error at each point that noise in the samples causes; bias is not included.

        Exact for a dense plan. A matrix-free plan estimates it from random probes, to about 6%.

        Args:
            noise: the rms of independent, circular complex noise in a sample of weight 1. With
                the default, the result is the noise amplification.
        """
        if (known := concrete(noise)) is not None and (known < 0).any():
            raise InputError(f"`noise` is {known}: give an rms, which is not negative.")
        return noise * _amplification(self)


def plan(
    frequencies: Numbers,
    x: Numbers,
    *,
    edges: Numbers = (),
    method: Method | None = None,
    domain: Numbers = (0.0, 1.0),
    real: bool = False,
    weights: Numbers | None = None,
    matrix_free: bool | None = None,
) -> Plan:
    """Set up a fixed method once, to apply it to many signals with the same edges.

    `plan(frequencies, x, ...)(samples)` equals `reconstruct(frequencies, samples, x, ...).values`.
    The arguments are those of `reconstruct`, but the default method is `Hybrid()`, and there are
    no samples to find edges or choose settings from: without `edges`, the signals have none.

    >>> from jaxrecon import examples, sampling
    >>> k = sampling.jittered(64)
    >>> operator = plan(k, [0.25, 0.5], edges=[0.3, 0.7], real=True)
    >>> [round(float(v), 3) for v in operator(examples.f2.samples(k))]
    [0.732, -1.0]
    """
    method = Hybrid() if method is None else method
    if isinstance(method, Auto) or edges is None:
        raise InputError(
            "A plan has no samples to choose `method` or find `edges` from: reconstruct one signal, "
            "then pass edges=result.edges and method=result.method."
        )
    arguments = gather(frequencies, x=x, edges=edges, domain=domain, weights=weights)
    check_shapes(method, arguments.pieces)
    result = _build(arguments, method, sizes_for(method, arguments, bool(real), matrix_free), bool(real))
    report(result.status, culprits(arguments, result.status))
    if isinstance(result._operator, Matrices) and concrete(result.status) is not None:
        return eqx.tree_at(lambda p: p._operator, result, result._operator.compressed())
    return result


@functools.partial(jax.jit, static_argnames="real")
@pinned
def _build(arguments: Arguments, method: Method, sizes: Sizes, real: bool) -> Plan:
    assert arguments.edges is not None
    assert arguments.x is not None
    sampling = Sampling(arguments.frequencies, arguments.weights, arguments.domain, real)
    pipeline = Pipeline.of(
        method, sampling, Layout(sampling, arguments.domain, arguments.edges, arguments.x), sizes
    )
    operator, status = pipeline, pipeline.status
    shape = arguments.points, np.size(arguments.frequencies)
    if sizes.band is not None:
        # How fast conjugate gradients converge depends on the frame, hardly on the signal.
        probe = jax.random.normal(jax.random.key(0), shape[1:], sampling.scale.dtype)
        status |= pipeline.analysis(sampling.to_unit(probe)).status
    elif sizes.terms is None:
        operator = Matrices.of(pipeline)
    return Plan(pipeline.layout.edges, method, status, operator, jnp.asarray(arguments.weights), real, shape)


def _complex_type(plan: Plan) -> np.dtype:
    return np.result_type(plan._weights.dtype, np.complex64)


@jax.jit
@pinned
def _apply(plan: Plan, samples: ArrayLike) -> Array:
    operator, samples = plan._operator, jnp.asarray(samples, _complex_type(plan))
    if isinstance(operator, Matrices):
        return operator(samples)
    return operator.values(operator.analysis(operator.sampling.to_unit(samples)))


@jax.jit
@pinned
def _adjoint(plan: Plan, values: ArrayLike) -> Array:
    values = jnp.asarray(values, _complex_type(plan))
    samples = jnp.zeros((*values.shape[:-1], plan.shape[1]), values.dtype)
    _, transpose = jax.vjp(functools.partial(_apply, plan), samples)
    return transpose(values.real if plan._real else values.conj())[0].conj()


@jax.jit
@pinned
def _amplification(plan: Plan) -> Array:
    spread, (_, count) = jnp.sqrt(safe_divide(1.0, plan._weights)), plan.shape
    dense = isinstance(plan._operator, Matrices)

    def response(index: Array) -> Array:
        if dense:  # half of each sample's variance lies in its real part, half in its imaginary part
            noise = (jnp.arange(count) == index // 2) * jnp.where(index % 2, 1j, 1) / 2**0.5
        else:
            noise = jax.random.normal(jax.random.key(index), (count,), _complex_type(plan)) / _PROBES**0.5
        return power(_apply(plan, noise * spread))

    if dense:
        return jnp.sqrt(in_blocks(jax.vmap(response), jnp.arange(2 * count), 512).sum(axis=0))
    zero = jnp.zeros(plan.shape[0], spread.dtype)
    return jnp.sqrt(jax.lax.fori_loop(0, _PROBES, lambda index, total: total + response(index), zero))
