"""`plan`: do all the work that does not depend on the samples once, and keep it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int

from .._base.arrays import Numbers, as_array, as_samples
from .._base.batching import in_blocks
from .._base.compiling import quick_jit
from .._base.errors import InputError
from .._base.method import Method
from .._base.numerics import power, safe_divide
from .._base.settings import with_traced_counts
from .._base.sharding import SHARED, on_their_device
from .._base.status import Status, flag, report
from .._base.tracing import concrete, pinned, traced
from .._signal.methods.base import FixedMethod, fitting_method
from .._signal.methods.hybrid import Hybrid
from .._signal.methods.matrices import LinearMap
from .._signal.problem.arguments import Arguments, culprits, gather
from .._signal.problem.extent import Extent
from .._signal.problem.layout import Layout
from .._signal.problem.sampling import Sampling

_PROBES = 128
_TRIALS, _OVERALL, _AT_A_POINT = 16, 4.0, 30.0  # of noise. Usual patterns amplify it up to 1.5 and 10 times
_for_a_batch = quick_jit(hasty=False, batch_axes=lambda *_: (SHARED, np.s_[:-1]))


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
    _operator: LinearMap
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
        return _amplification(self) * noise


@on_their_device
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
    noise: Numbers | None = None,
    size: Numbers | None = None,
) -> Plan:
    """Set up a fixed method once, to apply it to many signals with the same edges.

    It gives the values that `reconstruct` does for its `method`, which is linear.
    The arguments are those of `reconstruct`, but the default method is `Hybrid()`, and there are
    no samples to find edges or choose settings from: without `edges`, the signals have none.

    Args:
        noise: the rms noise of a sample of weight 1, for the prior of a `Hybrid`. Without it the plan is for
            clean samples, and warns if it would amplify noise far more than is usual.
        size: with `noise`, the rough rms of the signals.

    >>> from jaxrecon import examples, sampling
    >>> k = sampling.jittered(64)
    >>> operator = plan(k, [0.25, 0.5], edges=[0.3, 0.7], real=True)
    >>> [round(float(v), 3) for v in operator(examples.f2.samples(k))]
    [0.732, -1.0]
    """
    arguments = gather(frequencies, x=x, edges=edges, domain=domain, weights=weights)
    method = fitting_method(Hybrid() if method is None else method, arguments.pieces)
    if not isinstance(method, FixedMethod) or arguments.pieces is None:
        raise InputError(
            "A plan has no samples to choose `method` or find `edges` from: reconstruct one signal, "
            "then pass edges=result.edges and method=result.method."
        )
    given, method = method, method.linear(noise, size)
    sizes = method.sizes(Extent.of(arguments, arguments.pieces, bool(real), matrix_free))
    unasked = noise is None and method is not given  # nobody has said that the samples are clean
    sorted_edges, status, linear_map = _build(
        arguments, with_traced_counts(method), sizes, bool(real), unasked
    )
    advice = {
        Status.UNSTABLE: "This plan is for clean samples: give `noise` and `size`, or noise=0 if they are. "
    }
    report(status, culprits(arguments, status) | (advice if unasked else {}))
    linear_map = linear_map if traced(linear_map) else linear_map.compressed()
    shape, kept = (arguments.points, arguments.size), jax.device_put(arguments.weights)
    return Plan(sorted_edges, jax.device_put(method), status, linear_map, kept, bool(real), shape)


@quick_jit("real", "unasked", hasty=False)
@pinned
def _build(
    arguments: Arguments, method: FixedMethod, sizes: Any, real: bool, unasked: bool
) -> tuple[Array, Array, LinearMap]:
    sampling = method.adjusted(Sampling(arguments.frequencies, arguments.weights, arguments.domain, real))
    layout = Layout(sampling, arguments.domain, jnp.asarray(arguments.edges), arguments.x)
    operator = method.operator(sampling, layout, sizes)
    status = sampling.status | layout.status | method.validity() | method.doubts(sampling) | operator.status
    # How fast an iterative solver converges depends on the frame, hardly on the signal.
    probe = jax.random.normal(jax.random.key(0), sampling.scale.shape, sampling.scale.dtype)
    status |= operator(sampling.to_unit(probe)).status & Status.NOT_CONVERGED.value
    linear_map = operator.for_plan(sampling, layout)
    return layout.edges, status | (_amplifies(linear_map, sampling) if unasked else 0), linear_map


def _amplifies(linear_map: LinearMap, sampling: Sampling) -> Int[Array, ""]:
    """`UNSTABLE` if white noise comes out far larger than from a Fourier sum, overall or at some point."""
    shape = _TRIALS if linear_map.cheap else 1, len(sampling.scale)
    noise = jax.random.normal(jax.random.key(0), shape, sampling.scale.dtype) * sampling.length
    gains = jax.lax.stop_gradient(power(linear_map(noise)).mean(axis=0) / (2 * sampling.m))
    return flag(Status.UNSTABLE, (gains.mean() > _OVERALL**2) | (gains.max(initial=0) > _AT_A_POINT**2))


def _complex_type(plan: Plan) -> np.dtype:
    return np.result_type(plan._weights.dtype, np.complex64)


@_for_a_batch
@pinned
def _apply(plan: Plan, samples: ArrayLike) -> Array:
    return plan._operator(jnp.asarray(samples, _complex_type(plan)))


@_for_a_batch
@pinned
def _adjoint(plan: Plan, values: ArrayLike) -> Array:
    values = jnp.asarray(values, _complex_type(plan))
    samples = jnp.zeros((*values.shape[:-1], plan.shape[1]), values.dtype)
    _, transpose = jax.vjp(plan._operator, samples)
    return transpose(values.real if plan._real else values.conj())[0].conj()


@quick_jit(hasty=False)
@pinned
def _amplification(plan: Plan) -> Array:
    spread, (_, count) = jnp.sqrt(safe_divide(1.0, plan._weights)), plan.shape
    dense = plan._operator.cheap

    def response(index: Array) -> Array:
        if dense:  # half of each sample's variance lies in its real part, half in its imaginary part
            noise = (jnp.arange(count) == index // 2) * jnp.where(index % 2, 1j, 1) / 2**0.5
        else:
            noise = jax.random.normal(jax.random.key(index), (count,), _complex_type(plan)) / _PROBES**0.5
        return power(plan._operator((noise * spread).astype(_complex_type(plan))))

    if dense:
        return jnp.sqrt(in_blocks(jax.vmap(response), jnp.arange(2 * count), 512).sum(axis=0))
    zero = jnp.zeros(plan.shape[0], spread.dtype)
    return jnp.sqrt(jax.lax.fori_loop(0, _PROBES, lambda index, total: total + response(index), zero))
