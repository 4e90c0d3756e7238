"""A piecewise smooth function given by formulas, and its exact Fourier samples."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from ..._base.errors import InputError

_ORDER = 32
_MAX_PANELS = 20_000
_BLOCK = 4096  # frequencies, whose Bessel functions of all orders take a megabyte


@dataclasses.dataclass(frozen=True)
class Piecewise:
    """A function with one formula per piece, for making test data. It works in NumPy, in float64.

    Args:
        pieces: from left to right, a constant or a function of an array of x.
        edges: where one piece ends and the next begins, in increasing order.
        domain: the function is 0 outside it.

    >>> box = Piecewise([0, 1, 0], edges=[0.2, 0.45])
    >>> box([0.1, 0.2]).tolist(), round(float(box.samples([0.0])[0].real), 12)
    ([0.0, 1.0], 0.25)
    """

    pieces: Sequence[Callable[[np.ndarray], ArrayLike] | complex]
    edges: Sequence[float] = ()
    domain: tuple[float, float] = (0.0, 1.0)

    def __post_init__(self) -> None:
        for name in ("pieces", "edges", "domain"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        if len(self.pieces) != len(self.edges) + 1:
            raise InputError(
                f"`pieces` has {len(self.pieces)} entries: give one more than there are `edges`."
            )
        if len(self.domain) != 2 or not (
            np.isfinite(self._breaks).all() and (np.diff(self._breaks) > 0).all()
        ):
            raise InputError(
                f"`edges` {self.edges} must increase and lie strictly inside `domain` {self.domain}."
            )

    @property
    def _breaks(self) -> Float[np.ndarray, " breaks"]:
        return np.array([self.domain[0], *self.edges, self.domain[1]], float)

    def __call__(self, x: ArrayLike) -> Inexact[np.ndarray, "..."]:
        """The values; at an edge, the right-hand limit."""
        x = np.asarray(x, float)
        owner = np.where(
            (x < self.domain[0]) | (x > self.domain[1]), -1, np.searchsorted(self.edges, x, "right")
        )
        parts = [self._evaluate(i, x[owner == i]) for i in range(len(self.pieces))]
        values = np.zeros(x.shape, np.result_type(float, *parts))
        for i, part in enumerate(parts):
            values[owner == i] = part
        return values

    def samples(self, frequencies: ArrayLike) -> Complex[np.ndarray, "..."]:
        """∫ f(x) exp(-2πi λ x) dx at each frequency λ, exact to rounding.

        Each piece is cut into panels on which a Legendre series matches it, and each term has a
        closed-form transform. So the cost does not grow with the size of the frequencies.
        """
        k = np.asarray(frequencies, float)
        panels = list(itertools.chain(*map(self._panels, range(len(self.pieces)))))
        blocks = np.array_split(k.ravel(), k.size // _BLOCK + 1)
        parts = [sum(_transform(block, *panel) for panel in panels) for block in blocks]
        return np.concatenate(parts).reshape(k.shape)

    def _evaluate(self, index: int, x: np.ndarray) -> np.ndarray:
        piece = self.pieces[index]
        return np.broadcast_to(np.asarray(piece(x) if callable(piece) else piece), x.shape)

    def _panels(self, index: int) -> Iterator[tuple[float, float, np.ndarray]]:
        """Centres, half-widths and Legendre series, from halving until the series converge."""
        a, b = self._breaks[index : index + 2]
        nodes, vandermonde = _gauss_points()
        # A fine first look sets the scale, and keeps a narrow bump from slipping between the nodes.
        grid = np.linspace(a, b, 4099)[1:-1]
        expected = self._evaluate(index, grid)
        if not np.isfinite(expected).all():
            raise InputError(
                f"`pieces[{index}]` is not finite everywhere on its interval: check its formula."
            )
        size, pending = abs(expected).max(), [((a + b) / 2, (b - a) / 2)]
        for _ in range(_MAX_PANELS):
            centre, half = pending.pop()
            values = self._evaluate(index, centre + half * nodes)
            series = np.linalg.solve(vandermonde, values)
            # Formulas are only as precise as their argument, or as their own floating-point type.
            eps = np.finfo(values.dtype if values.dtype.kind in "fc" else float).eps
            slope = abs(np.diff(values) / np.diff(nodes)).mean() / half
            tolerance = 8 * eps * (size + slope * abs(centre) + size * (b - a) / half / 64)
            near = abs(grid - centre) < half
            error = abs(legendre.legval((grid[near] - centre) / half, series) - expected[near]).max(initial=0)
            if (abs(series[-4:]).max() <= tolerance and error <= 100 * tolerance) or half < 1e-14 * (b - a):
                yield centre, half, series
            else:
                pending += [(centre - half / 2, half / 2), (centre + half / 2, half / 2)]
            if not pending:
                return
        raise InputError(f"`pieces[{index}]` is too rough to integrate: list its jumps in `edges`.")


@functools.cache
def _gauss_points() -> tuple[Float[np.ndarray, " order"], Float[np.ndarray, "order order"]]:
    """And the Legendre polynomials there."""
    nodes = legendre.leggauss(_ORDER)[0]
    return nodes, legendre.legvander(nodes, _ORDER - 1)


def _transform(k: Float[np.ndarray, " n"], centre: float, half: float, series: np.ndarray) -> np.ndarray:
    """Of a Legendre series on one panel."""
    from scipy.special import spherical_jn

    z, n = 2 * np.pi * k * half, np.arange(len(series))
    bessels = spherical_jn(n[:, None], abs(z)[None, :])
    bessels[1::2] *= np.sign(z)
    centred = np.einsum("o,on->n", series * (-1j) ** (n % 4), bessels)
    return 2 * half * np.exp(-2j * np.pi * k * centre) * centred
