"""The caller's arguments, as arrays of one precision and of the right shapes.

Shapes and types are known even under `jit`, so a wrong one raises here. Values are checked by
compiled code, which returns a status.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._base.errors import InputError
from .._base.status import Status
from .._base.tracing import concrete, traced

Numbers = ArrayLike | Sequence[Any]
"""An array, or anything that `numpy.asarray` turns into one."""
_OTHER_DIMENSIONS: dict[tuple[int, ...], str] = {
    (2,): "for an image, use `reconstruct_image`",
    (3,): "three dimensions are not supported",
}
_NAMED = 10  # samples in one message


class Arguments(NamedTuple):
    """Everything in the caller's units. Without samples they are 0, and without points there are none."""

    frequencies: Float[ArrayLike, " n"]
    domain: Float[ArrayLike, " 2"]
    weights: Float[ArrayLike, "*#batch n"]
    samples: Complex[ArrayLike, "*batch n"]
    x: Float[ArrayLike, " p"]
    edges: Float[ArrayLike, " e"] | None  # None if they are to be found

    @property
    def pieces(self) -> int | None:
        """How many pieces the edges make, if they are given."""
        return None if self.edges is None else np.size(self.edges) + 1

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape in front of the samples' last axis."""
        return np.shape(self.samples)[:-1]

    @property
    def points(self) -> int:
        """How many points there are."""
        return np.size(self.x)

    def signal(self, index: tuple[Any, ...]) -> "Arguments":
        """The same for one entry of the batch, or an array of entries, on the host."""
        samples, weights = np.asarray(self.samples), np.asarray(self.weights)
        return self._replace(samples=samples[index], weights=weights[index if weights.ndim > 1 else ()])


def as_array(name: str, value: Any, *, complex_ok: bool = False) -> Array | np.ndarray:
    """`value` as a numeric array; it stays on the host, and so visible, unless it is JAX's."""
    try:
        traced = isinstance(value, list | tuple) and any(
            isinstance(v, jax.Array) for v in jax.tree.leaves(value)
        )
        array = value if isinstance(value, jax.Array) else (jnp if traced else np).asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be an array of numbers with rows of equal length.") from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise InputError(
            f"`{name}` must hold numbers, not {array.dtype}: convert it with numpy.asarray(…, float)."
        )
    if np.ma.is_masked(value):
        raise InputError(f"`{name}` has masked entries: fill them, and drop samples with weights of 0.")
    if jnp.iscomplexobj(array) and not complex_ok:
        raise InputError(f"`{name}` must be real, not complex: check the order of the arguments.")
    return array


def gather(
    frequencies: Numbers,
    *,
    domain: Numbers,
    weights: Numbers | None = None,
    samples: Numbers | None = None,
    x: Numbers | None = None,
    edges: Numbers | None = None,
    edges_name: str = "edges",
) -> Arguments:
    """Check the shapes, and cast to the highest precision among frequencies, samples and x."""
    k = as_array("frequencies", frequencies)
    k = _vector("frequencies", k, _OTHER_DIMENSIONS.get(k.shape[1:], "batch over sets of them with jax.vmap"))
    if k.size == 0:
        raise InputError("`frequencies` is empty: give at least one.")
    y = None if samples is None else as_samples(samples, len(k))
    points = None if x is None else _vector("x", x, "flatten it, and reshape the values")
    jumps = None if edges is None else as_array(edges_name, edges)
    if jumps is not None:
        jumps = _vector(
            edges_name, jumps[None] if jumps.ndim == 0 else jumps, "batch over sets of edges with jax.vmap"
        )
    ends = as_array("domain", domain)
    if ends.shape != (2,):
        raise InputError(f"`domain` has shape {ends.shape}: give its two ends, as in domain=(0.0, 1.0).")
    w = np.ones(k.shape) if weights is None else as_array("weights", weights)
    if w.shape != k.shape and (y is None or w.shape != y.shape):
        raise InputError(
            f"`weights` has shape {w.shape}: give one per frequency, {k.shape}, or one per sample."
        )

    real = precision(k, y, points)
    return Arguments(
        k.astype(real),
        ends.astype(real),
        w.astype(real),
        _cast(np.zeros(k.shape) if y is None else y, np.result_type(real, np.complex64)),
        np.zeros(0, real) if points is None else points.astype(real),
        None if jumps is None else jumps.astype(real),
    )


def precision(*arrays: Array | np.ndarray | None) -> np.dtype:
    """The real type of the highest precision among these that JAX allows."""
    bits = [jnp.finfo(a.dtype).bits for a in arrays if a is not None and jnp.issubdtype(a.dtype, jnp.inexact)]
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if max(bits, default=64) >= 64 else np.float32))


def as_samples(samples: Numbers, count: int) -> Array | np.ndarray:
    """`samples` as an array whose last axis has `count` entries."""
    y = as_array("samples", samples, complex_ok=True)
    if y.shape[-1:] != (count,):
        hint = "transpose it" if count in y.shape else "give one sample per frequency"
        raise InputError(
            f"`samples` has shape {y.shape}, but its last axis must match the {count} frequencies: {hint}."
        )
    if y.size == 0:
        raise InputError(f"`samples` has shape {y.shape}, an empty batch: give at least one signal.")
    return y


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """`value`, checked."""
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"`{name}` is {value!r}: give a whole number {span}.")
    return int(value)


def _cast(array: Array | np.ndarray, dtype: np.dtype) -> Array | np.ndarray:
    return array if array.dtype == dtype else array.astype(dtype)


def _vector(name: str, value: Numbers, remedy: str) -> Array | np.ndarray:
    array = as_array(name, value)
    if array.ndim != 1:
        raise InputError(f"`{name}` has shape {array.shape}, but must have one axis: {remedy}.")
    return array


def culprits(arguments: Arguments, status: ArrayLike, edges_name: str = "edges") -> dict[Status, str]:
    """For each error in `status`, the first entry that is to blame, as a message's opening."""
    flags = concrete(status)
    if flags is None or not (flags & Status.ERROR).any():
        return {}
    k, ends, w, y, x, edges = (np.zeros(0) if (v := concrete(a)) is None else v for a in arguments)
    kept = w != 0 if w.size else True
    outside = ~((edges >= ends[0]) & (edges <= ends[1])) if ends.size else ~np.isfinite(edges)
    checks = [
        (Status.BAD_FREQUENCIES, "frequencies", k, lambda: ~np.isfinite(k) & np.atleast_2d(kept).any(axis=0)),
        (Status.BAD_SAMPLES, "samples", y, lambda: ~np.isfinite(y) & kept),
        (Status.BAD_POINTS, "x", x, lambda: ~np.isfinite(x)),
        (Status.BAD_EDGES, edges_name, edges, lambda: outside),
        (Status.BAD_WEIGHTS, "weights", w, lambda: ~np.isfinite(w) | (w < 0)),
    ]
    return {bit: first_entry(name, array, bad()) for bit, name, array, bad in checks if array.size}


def first_entry(name: str, array: np.ndarray, bad: np.ndarray) -> str:
    """A sentence that names the first bad entry, if there is one."""
    if not bad.any():
        return ""
    index = tuple(np.argwhere(bad)[0][-array.ndim :])
    return f"{name}[{', '.join(map(str, index))}] is {array[index]}. "


def set_aside(
    used: ArrayLike | None, given: ArrayLike, frequencies: ArrayLike, domain: Numbers
) -> dict[Status, str]:
    """The samples that were given a weight and used with none, as a message's opening."""
    if used is None or traced((used, given, frequencies, domain)):
        return {}
    dropped = np.argwhere((np.asarray(used) == 0) & (np.asarray(given) > 0))
    text = ", ".join(f"samples[{', '.join(map(str, index))}]" for index in dropped[:_NAMED])
    text += f" and {len(dropped) - _NAMED} more" if len(dropped) > _NAMED else ""
    if (abs(np.asarray(frequencies)[dropped[:, -1]]) * np.ptp(np.asarray(domain)) < 1).any():
        text += " (so close to frequency 0, this may also mean that the signal goes on beyond `domain`)"
    return {Status.SET_ASIDE: f"{text}: "}
