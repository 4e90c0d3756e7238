"""The static shapes of a reconstruction, and the choice between matrices and NUFFTs.

Under `jit` only the number of samples is known, so shapes are upper bounds and the stages mask
what they do not use. Values that happen to be known tighten the bounds; the result is the same.
"""

import dataclasses
import math

import jax
import numpy as np

from ._arguments import Arguments
from ._errors import InputError
from ._filter import FAR, expansion_terms
from ._methods import (
    ALPHA,
    DEFAULT_DEGREE,
    MAX_DEGREE,
    Filter,
    Frame,
    Hybrid,
    Method,
    PiecewisePolynomial,
    edge_limit,
)
from ._numerics import concrete
from ._polynomial import stable_columns

MODE_SHARE = 0.6  # the default n/m of the hybrid, as in the paper
AUTO_DEGREE = 32
LOCAL_DEGREE = 3
_DENSE_ENTRIES = 1 << 24  # the largest matrix, 128 MiB in float64, that is formed by default
_PUBLISHED_ENTRIES = 1 << 28
_LARGEST_Z = 310.0  # what the matrix-free filter allows for when α is not known: α ≤ 8π


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sizes:
    """Upper bounds on what a method needs. None means that it skips the stage."""

    degree: int | None = None  # of the piecewise polynomials
    columns: int = 0  # their coefficients, over all pieces
    modes: int | None = None
    extrapolation_degree: int | None = None
    band: int | None = None  # the highest frequency of a matrix-free frame; None for a dense one
    terms: int | None = None  # of a matrix-free filter; None for a dense one


def published_degree(m: np.ndarray | jax.Array, delta: np.ndarray | jax.Array) -> np.ndarray | jax.Array:
    """The paper's M = 4 + mδ, rounded down; the nudge keeps 120 · (1/40) from becoming 2."""
    return (4 + m * delta.max() + 1e-4).astype(int)


def known_m(arguments: Arguments) -> np.ndarray | None:
    """The highest frequency in cycles per domain, rounded as in `Sampling`, if it is known."""
    k, ends, weights = (concrete(a) for a in (arguments.frequencies, arguments.domain, arguments.weights))
    if k is None or ends is None:
        return None
    kept = np.isfinite(k) if weights is None or weights.ndim > 1 else np.isfinite(k) & (weights > 0)
    m = np.floor(np.abs(k[kept]).max(initial=0) * (ends[1] - ends[0]) + 0.501)
    return np.asarray(max(m, 1)) if np.isfinite(m) else None


def sizes_for(method: Method, arguments: Arguments, real: bool, matrix_free: bool | None) -> Sizes:
    """The shapes for running `method`, or any `Hybrid` that `Auto` may choose, on these arguments."""
    samples, m = np.size(arguments.frequencies) * (2 if real else 1), known_m(arguments)
    pieces = arguments.pieces or edge_limit(method) + 1
    # Halving, unlike m itself, gives one bound for all similar patterns, and so one compilation.
    highest = samples
    while m is not None and highest // 2 >= max(m, 128):
        highest //= 2
    reach = min(highest, samples // 2)

    degree, columns = _polynomials(method, pieces, highest if m is not None else reach + 1)
    if isinstance(method, PiecewisePolynomial):
        return Sizes(degree, columns)
    published = isinstance(method, Hybrid | Filter) and method.variant != "repaired"
    modes = _modes(method, reach, samples, published)
    fit = _extrapolation_degree(method, np.asarray(reach + 1) if m is None else m)

    points = arguments.points + (0 if fit is None else pieces * (4 * fit**2 + 1))
    if published:
        if (
            matrix_free
            or samples * max(points, 2 * modes + 1) > _PUBLISHED_ENTRIES
            or (fit or 0) > MAX_DEGREE
        ):
            raise InputError(
                "The published method filters the samples anew for each point, so it has no matrix-free "
                "path and no room for a problem of this size: use Hybrid(), or fewer samples and points."
            )
        return Sizes(modes=modes, extrapolation_degree=fit)

    def free(rows: int) -> bool:
        return rows * (2 * modes + 1) > _DENSE_ENTRIES if matrix_free is None else matrix_free

    band = (modes if isinstance(method, Hybrid) else highest) + 3 if free(samples) else None
    return Sizes(degree, columns, modes, fit, band, _terms(method, modes, m) if free(points) else None)


def _polynomials(method: Method, pieces: int, m: int) -> tuple[int | None, int]:
    if isinstance(method, Frame | Filter) or (isinstance(method, Hybrid) and method.variant != "repaired"):
        return None, 0
    if not isinstance(method, Hybrid | PiecewisePolynomial):
        return AUTO_DEGREE, stable_columns(pieces, m, AUTO_DEGREE)
    if method.degree is None:
        limit = concrete(method.max_degree) if isinstance(method, Hybrid) else None
        highest = DEFAULT_DEGREE if limit is None else int(limit)
        return highest, stable_columns(pieces, m, highest)
    degrees = concrete(method.degree)
    if degrees is None:
        return AUTO_DEGREE, pieces * (AUTO_DEGREE + 1)
    degrees = np.broadcast_to(degrees, pieces)
    return max(int(degrees.max()), 0), max(int((degrees + 1).sum()), 1)


def _modes(method: Method, reach: int, samples: int, published: bool) -> int:
    if not isinstance(method, Hybrid | Filter | Frame):
        return reach
    if method.modes is None:
        return int(MODE_SHARE * reach + 1e-3) if published or isinstance(method, Hybrid) else reach
    modes = concrete(method.modes)
    if modes is not None and modes > samples // 2:
        raise InputError(
            f"`method.modes` is {modes}, more than the samples can determine: use at most {samples // 2}."
        )
    return reach if modes is None else int(modes)


def _extrapolation_degree(method: Method, m: np.ndarray) -> int | None:
    if not isinstance(method, Hybrid):
        return None
    delta = concrete(method.delta)
    if delta is not None and not delta.any():
        return None
    if method.extrapolation_degree is not None:
        degree = concrete(method.extrapolation_degree)
        return 16 if degree is None else int(degree)
    if method.variant == "repaired":
        return LOCAL_DEGREE
    if method.delta is None:
        delta = 0.25 / m
    return int(
        published_degree(m, np.asarray(1 / 20) if delta is None else np.nan_to_num(delta).clip(0, 0.5))
    )


def _terms(method: Method, modes: int, m: np.ndarray | None) -> int:
    if isinstance(method, Frame):
        return 1
    alpha = concrete(method.alpha) if isinstance(method, Hybrid | Filter) else np.asarray(ALPHA)
    share = 1.0 if m is None else min(modes / float(m), 1.0)
    if isinstance(method, Hybrid) and method.modes is None:
        share = MODE_SHARE
    z = _LARGEST_Z if alpha is None or not np.isfinite(alpha).all() else float(alpha.max()) * FAR / 2
    return 8 * math.ceil(expansion_terms(min(max(z, 0) * share**2, 1e4)) / 8)
