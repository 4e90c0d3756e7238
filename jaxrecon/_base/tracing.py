"""What can be known, and what is held fixed, while JAX traces a function."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import concrete_or_error
from jaxtyping import Array, Bool, PyTree, Shaped

_P = ParamSpec("_P")
_T = TypeVar("_T")
_CALLERS = jax.make_user_context(
    None
)  # the settings that `pinned` has replaced. `jit` keys its traces on them


def pinned(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Trace `function` with full-precision matrix products, since GPUs default to TF32.

    Real and complex arrays mix freely here, whatever rule of promotion the caller has set.
    """

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with (
            _CALLERS(_callers_settings()),
            jax.default_matmul_precision("highest"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return wrapper


@contextlib.contextmanager
def unpinned() -> Iterator[None]:
    """Within a `pinned` function, go back to the caller's settings, for code that is the caller's."""
    precision, promotion = _callers_settings()
    with _CALLERS(None), jax.default_matmul_precision(precision), jax.numpy_dtype_promotion(promotion):
        yield


def _callers_settings() -> tuple[Any, Any]:
    config: Any = jax.config
    return _CALLERS.value or (config.jax_default_matmul_precision, config.jax_numpy_dtype_promotion)


def traced(tree: PyTree) -> bool:
    """Whether any leaf is inside a transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def at_top_level() -> bool:
    """Whether no `jit` is tracing the caller. Inside one, even an operation on constants gives a tracer."""
    return not traced(jax.lax.neg(np.float32(0)))


def concrete(value: Any) -> np.ndarray | None:
    """The value of an array, or None if a transformation hides it or other hosts hold parts of it."""
    if isinstance(value, jax.Array) and not traced(value) and not _is_whole(value):
        return None
    try:
        return None if value is None else concrete_or_error(np.asarray, value)
    except jax.errors.ConcretizationTypeError:
        return None


def _is_whole(array: Array) -> bool:
    return array.is_fully_addressable or array.is_fully_replicated


def on_cpu() -> bool:
    """Whether work goes to a CPU by default. Use it for speed only: arrays may lie elsewhere."""
    device = jax.config.values["jax_default_device"]
    platform = jax.default_backend() if device is None else getattr(device, "platform", device)
    return platform == "cpu"


def default_device() -> Any:
    """The device that work goes to, unless its arrays lie elsewhere."""
    device = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=device)[0] if device is None or isinstance(device, str) else device


@jax.custom_jvp
def differentiated(tree: PyTree) -> Bool[Array, ""]:
    """Whether a derivative is taken through any leaf. Inside `jit` that is not yet known to Python."""
    return jnp.array(False)


@differentiated.defjvp
def _differentiated_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Any]:
    return jnp.array(True), np.zeros((), jax.dtypes.float0)


def stored(values: Shaped[Array, "n *rest"]) -> Shaped[Array, "n *rest"]:
    """`values`, worked out once and kept in memory, where XLA would repeat the work for each use.

    No scatter is fused into what uses it. JAX 0.10 drops `optimization_barrier` too early to serve.
    This one adds 0 to the first entry, in place. It does so twice, since XLA rewrites a single update.
    """
    first = (np.zeros(2, np.int32),) * values.ndim
    return values.at[first].add(0, mode="promise_in_bounds") if values.size else values
