"""How large a problem is, as far as that is known before compiling.

Under `jit` only the number of samples is known, so shapes are upper bounds and the stages mask
what they do not use. Values that happen to be known tighten the bounds; the result is the same.
"""

import dataclasses

import numpy as np

from ..._base.tracing import concrete
from .arguments import Arguments

_DENSE_ENTRIES = 1 << 24  # the largest matrix, 128 MiB in float64, that is formed by default
_SMALL_BAND = 128  # up to this frequency, a tighter bound saves less than a new compilation costs


@dataclasses.dataclass(frozen=True)
class Extent:
    """What a method may ask in order to choose its static shapes."""

    samples: int  # mirror images included
    points: int
    pieces: int  # at most
    m: float | None  # None if the frequencies are traced
    matrix_free: bool | None  # the caller's wish, if there is one

    @classmethod
    def of(cls, arguments: Arguments, pieces: int, real: bool, matrix_free: bool | None) -> "Extent":
        """For these arguments."""
        samples, m = arguments.size * (2 if real else 1), known_m(arguments)
        return cls(samples, arguments.points, pieces, None if m is None else float(m), matrix_free)

    @property
    def highest(self) -> int:
        """A bound on m. Halving, unlike m itself, gives one bound for all similar patterns."""
        highest = self.samples
        while self.m is not None and highest // 2 >= max(self.m, _SMALL_BAND):
            highest //= 2
        return highest

    @property
    def reach(self) -> int:
        """A bound on the highest mode that the samples determine."""
        return min(self.highest, self.samples // 2)

    @property
    def likely_m(self) -> float:
        """m or, if that is hidden, what a usual pattern of so many samples stays under."""
        return self.reach + 1 if self.m is None else self.m

    def share(self, modes: int) -> float:
        """A bound on `modes` over m."""
        return 1.0 if self.m is None else min(modes / self.m, 1.0)

    def too_large(self, rows: int, modes: int) -> bool:
        """Whether a matrix with these rows, over the modes |l| ≤ `modes`, is better not formed."""
        return rows * (2 * modes + 1) > _DENSE_ENTRIES if self.matrix_free is None else self.matrix_free


def known_m(arguments: Arguments) -> np.ndarray | None:
    """Any signal's highest frequency in cycles per domain, rounded as in `Sampling`, if it is known."""
    k, ends, weights = (concrete(a) for a in (arguments.frequencies, arguments.domain, arguments.weights))
    if k is None or ends is None:
        return None
    kept = np.isfinite(k)
    if weights is not None and weights.ndim <= k.ndim:
        k, kept = np.broadcast_arrays(k, kept & (weights > 0))
    m = np.floor(np.abs(k[kept]).max(initial=0) * (ends[1] - ends[0]) + 0.501)
    return np.asarray(max(m, 1)) if np.isfinite(m) else None
