"""The caller's arguments, as arrays of one precision and of the right shapes.

Shapes and types are known even under `jit`, so a wrong one raises here. Values are checked by
compiled code, which returns a status.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..._base.arrays import Numbers, as_array, as_samples, first_entry, precision
from ..._base.batching import each
from ..._base.errors import InputError
from ..._base.sharding import SHARED
from ..._base.status import Status
from ..._base.tracing import concrete

_T = TypeVar("_T")
_OTHER_DIMENSIONS: dict[tuple[int, ...], str] = {
    (2,): "for an image, use `reconstruct_image` or `tune_image`",
    (3,): "for a volume, use `reconstruct_image`",
}
_NAMED = 10  # samples in one message


class Arguments(NamedTuple):
    """Everything in the caller's units. Without samples they are 0, and without points there are none.

    Frequencies, weights and edges that all signals share have one axis. Others have those of the batch too.
    """

    frequencies: Float[ArrayLike, "*#batch n"]
    domain: Float[ArrayLike, " 2"]
    weights: Float[ArrayLike, "*#batch n"]
    samples: Complex[ArrayLike, "*batch n"]
    x: Float[ArrayLike, " p"]
    edges: Float[ArrayLike, "*#batch e"] | None  # None if they are to be found

    @property
    def pieces(self) -> int | None:
        """How many pieces the edges make, if they are given."""
        return None if self.edges is None else np.shape(self.edges)[-1] + 1

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape in front of the samples' last axis."""
        return np.shape(self.samples)[:-1]

    @property
    def size(self) -> int:
        """How many samples a signal has."""
        return np.shape(self.samples)[-1]

    @property
    def points(self) -> int:
        """How many points there are."""
        return np.size(self.x)

    @property
    def distinct(self) -> tuple[int, ...]:
        """The leading axes of the batch, up to the last along which frequencies, weights or edges differ."""
        shapes = (np.shape(a)[:-1] for a in jax.tree.leaves(self._replace(samples=None)))
        ends = [end for shape in shapes for end, size in enumerate(shape, 1) if size > 1]
        return self.batch[: max(ends, default=0)]

    def parted(self, batch: tuple[int, ...]) -> tuple["Arguments", "Arguments"]:
        """What each entry of these leading axes has of its own, and what all share. The rest is None.

        The axes cover the `distinct` ones. `eqx.combine` makes one entry's arguments of the two.
        """

        def stacked(array: Any) -> Any:
            first = array[(slice(None),) * len(batch) + (0,) * (array.ndim - 1 - len(batch))]
            return first.__array_namespace__().broadcast_to(first, (*batch, array.shape[-1]))

        own, shared = eqx.partition(self._replace(samples=None), lambda array: array.ndim > 1)
        return jax.tree.map(stacked, own)._replace(samples=self.samples), shared


_ROWS: Any = np.s_[:-1]
BATCH_AXES: Any = Arguments(
    frequencies=_ROWS, domain=SHARED, weights=_ROWS, samples=_ROWS, x=SHARED, edges=_ROWS
)


def each_signal(
    function: Callable[[Arguments], _T], arguments: Arguments, batch: tuple[int, ...], together: bool = False
) -> _T:
    """`function` of each entry along these leading axes of the batch. See `each`."""
    own, shared = jax.tree.map(jnp.asarray, arguments).parted(batch)
    return each(lambda entry: function(eqx.combine(entry, shared)), own, batch, together)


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
    given = () if samples is None else as_array("samples", samples, complex_ok=True).shape
    if k.shape[1:] in _OTHER_DIMENSIONS and given[-1:] != k.shape[1:]:
        raise InputError(f"`frequencies` has shape {k.shape}: {_OTHER_DIMENSIONS[k.shape[1:]]}.")
    if k.size == 0 or k.ndim == 0:
        raise InputError(
            f"`frequencies` is {'one number' if k.size else 'empty'}: give a row of at least one."
        )
    batch, count = given[:-1], k.shape[-1]
    _check_rows("frequencies", k, batch)
    y = np.zeros(count) if samples is None else as_samples(samples, count)
    points = None if x is None else as_array("x", x)
    if points is not None and points.ndim != 1:
        raise InputError(
            f"`x` has shape {points.shape}, but must have one axis: flatten it, and reshape the values."
        )
    jumps = None if edges is None else as_array(edges_name, edges)
    if jumps is not None:
        _check_rows(edges_name, jumps := jumps[None] if jumps.ndim == 0 else jumps, batch)
    ends = as_array("domain", domain)
    if ends.shape != (2,):
        raise InputError(f"`domain` has shape {ends.shape}: give its two ends, as in domain=(0.0, 1.0).")
    w = np.ones(count) if weights is None else as_array("weights", weights)
    if w.shape[-1:] != (count,):
        raise InputError(
            f"`weights` has shape {w.shape}: give one per frequency, {(count,)}, or one per sample."
        )
    _check_rows("weights", w, batch)

    real = precision(k, None if samples is None else y, points)
    return Arguments(
        k.astype(real),
        ends.astype(real),
        w.astype(real),
        _cast(y, np.result_type(real, np.complex64)),
        np.zeros(0, real) if points is None else points.astype(real),
        None if jumps is None else jumps.astype(real),
    )


def _check_rows(name: str, array: Array | np.ndarray, batch: tuple[int, ...]) -> None:
    """Raise unless all signals share one row, or it has every axis of the batch, of that size or of 1."""
    own = array.shape[:-1]
    if not own or (len(own) == len(batch) and all(a in (1, b) for a, b in zip(own, batch, strict=True))):
        return
    if not batch:
        raise InputError(
            f"`{name}` has shape {array.shape}, but there is no batch of samples: give one row, or map over "
            "the rows with jax.vmap."
        )
    raise InputError(
        f"`{name}` has shape {array.shape}: give one row for all signals, or one for each, with {batch} in "
        "front. Along an axis of size 1 there, signals share their row."
    )


def _cast(array: Array | np.ndarray, dtype: np.dtype) -> Array | np.ndarray:
    return array if array.dtype == dtype else array.astype(dtype)


def culprits(arguments: Arguments, status: ArrayLike, edges_name: str = "edges") -> dict[Status, str]:
    """For each error in `status`, the first entry that is to blame, as a message's opening."""
    flags = concrete(status)
    if flags is None or not (flags & Status.ERROR).any():
        return {}
    k, ends, w, y, x, edges = (np.zeros(0) if (v := concrete(a)) is None else v for a in arguments)
    kept = w != 0 if w.size else True
    outside = ~((edges >= ends[0]) & (edges <= ends[1])) if ends.size else ~np.isfinite(edges)
    checks = [
        (Status.BAD_FREQUENCIES, "frequencies", k, lambda: ~np.isfinite(k) & kept),
        (Status.BAD_SAMPLES, "samples", y, lambda: ~np.isfinite(y) & kept),
        (Status.BAD_POINTS, "x", x, lambda: ~np.isfinite(x)),
        (Status.BAD_EDGES, edges_name, edges, lambda: outside),
        (Status.BAD_WEIGHTS, "weights", w, lambda: ~np.isfinite(w) | (w < 0)),
    ]
    return {bit: first_entry(name, array, bad()) for bit, name, array, bad in checks if array.size}


def set_aside(
    used: ArrayLike | None, given: ArrayLike, frequencies: ArrayLike, domain: Numbers
) -> dict[Status, str]:
    """The samples that were given a weight and used with none, as a message's opening."""
    if any(concrete(array) is None for array in (used, given, frequencies, domain)):
        return {}
    dropped = np.argwhere((np.asarray(used) == 0) & (np.asarray(given) > 0))
    text = ", ".join(f"samples[{', '.join(map(str, index))}]" for index in dropped[:_NAMED])
    text += f" and {len(dropped) - _NAMED} more" if len(dropped) > _NAMED else ""
    if (
        abs(np.broadcast_to(frequencies, np.asarray(used).shape)[*dropped.T]) * np.ptp(np.asarray(domain)) < 1
    ).any():
        text += " (so close to frequency 0, this may also mean that the signal goes on beyond `domain`)"
    return {Status.SET_ASIDE: f"{text}: "}
