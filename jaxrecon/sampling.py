"""Sampling patterns that reach about m cycles per domain, or per field of view.

The paper's, for signals, have 2m + 1 frequencies from about -m to m. Those for images have shape (N, 2).
For a domain of length L, divide them by L. They are NumPy arrays in float64.
"""

import math

import numpy as np
from jaxtyping import Float

from ._base.errors import InputError

__all__ = ["cartesian", "golden_angle", "jittered", "log", "radial", "spiral", "uniform", "variable_density"]

_GOLDEN = (math.sqrt(5) - 1) / 2
_GOLDEN_MEANS = 0.465571231876768, 0.682327803828019  # its like in two dimensions (Chan et al., 2009)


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


def cartesian(m: int) -> Float[np.ndarray, "4*m*m 2"]:
    """The whole frequencies from -m to m - 1 along both axes, as a scanner has them.

    >>> cartesian(1).tolist()
    [[-1.0, -1.0], [-1.0, 0.0], [0.0, -1.0], [0.0, 0.0]]
    """
    line = uniform(m)[:-1]
    return np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)


def radial(m: int, *, spokes: int | None = None) -> Float[np.ndarray, "n 2"]:
    """Evenly spread spokes of 2m samples through 0. By default there are πm, which leave no gap."""
    line = uniform(m)[:-1]
    spokes = math.ceil(np.pi * m) if spokes is None else spokes
    _check(spokes, 1, "spokes")
    return _pairs(np.outer(np.exp(1j * np.pi * np.arange(spokes) / spokes), line))


def golden_angle(
    m: int, spokes: int, *, dimensions: int = 2, oversampling: int = 1
) -> Float[np.ndarray, "n d"]:
    """Spokes through 0, of which any run is nearly evenly spread: over the plane, or over space.

    Each has 2m·`oversampling` samples. They leave no gap from about πm in two dimensions, and 2πm² in three.

    >>> golden_angle(8, 5, dimensions=3).shape
    (80, 3)
    """
    _check(m, 1)
    _check(spokes, 1, "spokes")
    _check(oversampling, 1, "oversampling")
    line, order = uniform(m * oversampling)[:-1] / oversampling, np.arange(spokes)
    if dimensions == 2:
        return _pairs(np.outer(np.exp(1j * np.pi * _GOLDEN * order), line))
    if dimensions != 3:
        raise InputError(f"`dimensions` is {dimensions!r}: give 2 or 3.")
    height, turns = np.outer(_GOLDEN_MEANS, order) % 1
    across = _pairs(np.sqrt(1 - height**2) * np.exp(2j * np.pi * turns))
    return (np.column_stack([across, height])[:, None] * line[None, :, None]).reshape(-1, 3)


def variable_density(
    m: int, acceleration: float = 4.0, *, centre: int | None = None, seed: int = 0
) -> Float[np.ndarray, "n 2"]:
    """Of the 2m lines of `cartesian(m)` along axis 0, one in `acceleration`.

    The `centre` lines around 0 are all taken; by default that is a third of those to take. The others are
    drawn with a chance that falls as 1/|k|.

    >>> len(np.unique(variable_density(32, 4)[:, 1]))
    16
    """
    lines = uniform(m)[:-1]
    if not 1 <= acceleration <= len(lines):
        raise InputError(f"`acceleration` is {acceleration!r}: give a number from 1 to {len(lines)}.")
    count = round(len(lines) / acceleration)
    centre = math.ceil(count / 3) if centre is None else centre
    _check(centre, 1, "centre")
    if centre > count:
        raise InputError(
            f"`centre` is {centre}, but only {count} lines are taken: lower it, or `acceleration`."
        )
    inner, outer = np.split(lines[np.argsort(abs(lines), kind="stable")], [centre])
    waits = np.random.default_rng(seed).exponential(abs(outer))  # the shortest are a draw without replacement
    k = cartesian(m)
    return k[np.isin(k[:, 1], [*inner, *outer[np.argsort(waits)[: count - centre]]])]


def spiral(m: int, *, arms: int = 8) -> Float[np.ndarray, "n 2"]:
    """Interleaved Archimedean spirals, one cycle apart, with two samples to each cycle along them."""
    _check(m, 1)
    _check(arms, 1, "arms")
    count = math.ceil(2 * np.pi * m**2 / arms)
    radius = m * np.sqrt((np.arange(count) + 0.5) / count)
    return _pairs(radius * np.exp(2j * np.pi * (radius + np.arange(arms)[:, None]) / arms))


def _pairs(points: np.ndarray) -> Float[np.ndarray, "n 2"]:
    return np.stack([np.real(points), np.imag(points)], axis=-1).reshape(-1, 2)


def _check(m: int, least: int, name: str = "m") -> None:
    if not isinstance(m, int | np.integer) or m < least:
        raise InputError(f"`{name}` is {m!r}: give a whole number of at least {least}.")
