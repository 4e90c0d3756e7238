"""The caller's arguments, as arrays of one precision and of the right shapes.

Shapes and types are known even under `jit`, so a wrong one raises here. Values are checked by
compiled code, which returns a status.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..._base.arrays import Numbers, as_array, as_samples, first_entry, precision
from ..._base.errors import InputError
from ..._base.status import Status
from ..._base.tracing import concrete, traced

_OTHER_DIMENSIONS: dict[tuple[int, ...], str] = {
    (2,): "for an image, use `reconstruct_image` or `tune_image`",
    (3,): "for a volume, use `reconstruct_image`",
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

    def signal(self, index: tuple[int, ...]) -> "Arguments":
        """The same for one entry of the batch, on the host."""
        samples, weights = np.asarray(self.samples), np.asarray(self.weights)
        return self._replace(samples=samples[index], weights=weights[index if weights.ndim > 1 else ()])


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
