"""The paper's sampling patterns: 2m + 1 frequencies from about -m to m, in cycles per domain.

For a domain of length L, divide them by L. They are NumPy arrays in float64.
"""

import numpy as np
from jaxtyping import Float

from ._base.errors import InputError

__all__ = ["jittered", "log", "uniform"]


def uniform(m: int) -> Float[np.ndarray, " 2*m+1"]:
    """The integers -m, …, m.

    >>> uniform(2).tolist()
    [-2.0, -1.0, 0.0, 1.0, 2.0]
    """
    _check(m, 1)
    return np.arange(-m, m + 1, dtype=float)


def jittered(m: int, *, jitter: float = 0.25, seed: int = 0) -> Float[np.ndarray, " 2*m+1"]:
    """The integers, each moved by a uniform random amount of at most `jitter`."""
    if not 0 <= jitter < np.inf:
        raise InputError(f"`jitter` is {jitter}: it must be finite, and not negative.")
    return uniform(m) + np.random.default_rng(seed).uniform(-jitter, jitter, 2 * m + 1)


def log(m: int) -> Float[np.ndarray, " 2*m+1"]:
    """0, and m frequencies of each sign in geometric progression from exp(-0.001) to m."""
    _check(m, 2)
    positive = np.geomspace(np.exp(-0.001), m, m)
    return np.concatenate([-positive[::-1], [0.0], positive])


def _check(m: int, least: int) -> None:
    if not isinstance(m, int | np.integer) or m < least:
        raise InputError(f"`m` is {m!r}: give a whole number of at least {least}.")
