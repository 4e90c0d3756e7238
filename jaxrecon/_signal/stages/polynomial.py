"""Piecewise Legendre polynomials, fitted to Fourier samples by least squares.

On its own this is generalized sampling (Adcock, Gataric and Hansen, arXiv 1410.0088). In the
hybrid it takes the jumps out, so that the frame is left with a nearly smooth remainder.
"""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from ..._base.batching import first_that_fits, in_blocks, quick_if
from ..._base.bessel import spherical_bessel
from ..._base.linalg import qr, solve, substitute
from ..._base.loops import recurrence
from ..._base.numerics import epsilon, power, quick_turn, rescaled, safe_divide, safe_sqrt, times_real
from ..._base.status import Status, flag
from ..._base.tracing import concrete, on_cpu, stored
from ..problem.extent import Extent
from ..problem.layout import Pieces, Points
from ..problem.sampling import Sampling
from .features import Features

# A polynomial of degree k varies on a scale of width/k² near its ends, so the degree that the
# samples can determine grows like the square root of the number of cells in a piece.
_DEGREE_PER_ROOT_CELL = 3.2
# Noise at the ends of a piece, relative to a plain Fourier sum. Usual patterns stay under 25.
AMPLIFICATION_LIMIT = 100.0
_OFF_THE_STEP = 0.013  # keeps round numbers, such as 25 cells, away from the step of a floor
_FASTEST_WAVE = 0.3 * np.pi  # per cell: a piece may well hold waves of up to a fifth of m
_FEWEST_CYCLES = 2.0  # with fewer, not even a slope would be expected
_SPIKES = 2.0  # per cell. Detail at a piece's ends that is finer than this is hardly seen, and is kept small
_AT_ONCE = 3200  # pieces times samples, below which a loop's overhead costs more than the empty pieces do
_WORTH_A_CHOICE = 64  # columns, below which the worst case costs less than compiling the others
MAX_DEGREE = 64
DEFAULT_DEGREE = 24
_TRACED_DEGREE = 32  # what shapes allow for if the degrees are hidden by `jit`


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PolynomialSize:
    """Bounds on the degree, and on the number of coefficients over all pieces."""

    degree: int
    columns: int

    @classmethod
    def stable(cls, extent: Extent, highest: int) -> "PolynomialSize":
        """For degrees as high as is stable, up to `highest`, wherever the edges lie."""
        m, pieces = extent.likely_m if extent.m is None else extent.highest, extent.pieces
        most = math.ceil(_DEGREE_PER_ROOT_CELL * math.sqrt(m * pieces) + (1 + _OFF_THE_STEP) * pieces)
        return cls(highest, min(pieces * (highest + 1), most))

    @classmethod
    def of(cls, extent: Extent, degree: ArrayLike | None, limit: ArrayLike | None) -> "PolynomialSize":
        """For the given degrees or, without them, for stable ones up to `limit`."""
        if degree is None:
            highest = concrete(limit)
            return cls.stable(extent, DEFAULT_DEGREE if highest is None else int(highest))
        degrees = concrete(degree)
        degrees = np.broadcast_to(_TRACED_DEGREE if degrees is None else degrees, extent.pieces)
        return cls(max(int(degrees.max()), 0), max(int((degrees + 1).sum()), 1))


def stable_degrees(pieces: Pieces, m: Float[Array, ""], highest: Int[ArrayLike, ""]) -> Int[Array, " pieces"]:
    """The degree that each piece can bear; -1 on empty ones."""
    degrees = jnp.floor(_DEGREE_PER_ROOT_CELL * safe_sqrt(m * pieces.widths) + _OFF_THE_STEP).astype(int)
    return jnp.where(pieces.widths > 0, jnp.minimum(degrees, highest), -1)


def piece_degrees(
    pieces: Pieces,
    m: Float[Array, ""],
    size: PolynomialSize,
    degree: ArrayLike | None,
    limit: ArrayLike | None,
) -> Int[Array, " pieces"]:
    """Those that are given, or else the stable ones up to `limit`."""
    if degree is None:
        return stable_degrees(pieces, m, size.degree if limit is None else limit)
    return jnp.broadcast_to(degree, len(pieces))


class Basis(eqx.Module):
    """Which function each column is: the features, then polynomials from the best determined to the worst."""

    pieces: Pieces
    features: Features
    piece: Int[Array, " k"]  # a feature counts as a piece of its own, after the true ones
    degree: Int[Array, " k"]
    used: Bool[Array, " k"]
    highest: int = eqx.field(static=True)

    def __init__(
        self, pieces: Pieces, degrees: Int[Array, " pieces"], size: PolynomialSize, features: Features
    ):
        piece, degree = jnp.divmod(jnp.arange(len(pieces) * (size.degree + 1)), size.degree + 1)
        used = (degree <= degrees[piece]) & (pieces.widths[piece] > 0)
        # Rounding breaks the ties between pieces of equal width in the same way every time.
        fineness = jnp.round(100.3 * (degree + 1) / safe_sqrt(jax.lax.stop_gradient(pieces.widths))[piece])
        piece = jnp.append(piece, len(pieces) + jnp.arange(len(features)))
        degree, fineness = (jnp.pad(a, (0, len(features))) for a in (degree, fineness))
        used = jnp.append(used, features.used)
        order = jnp.argsort(jnp.where(used, fineness, jnp.inf))[: size.columns + len(features)]
        self.pieces, self.features, self.highest = pieces, features, size.degree
        self.piece, self.degree, self.used = piece[order], degree[order], used[order]

    def damping(self, shrinkage: ArrayLike, one_sided: Bool[Array, ""]) -> Float[Array, " k"]:
        """The ridge of each column: `shrinkage` over the size to expect of its coefficient.

        A wave of ω radians over half a piece has Legendre coefficients that fall like (eω/2k)ᵏ. A one-sided
        band misses whole waves, and each digit of its samples reaches only about a cycle into the other side.
        """
        m, digits = self.features.m, jnp.maximum(-jnp.log10(jnp.asarray(shrinkage)), _FEWEST_CYCLES)
        cycles = jnp.where(one_sided, jnp.minimum(m, jax.lax.stop_gradient(digits)), m)
        cells, k = cycles * self.pieces.widths[self.piece], jnp.maximum(self.degree, 1)
        fall = jnp.clip(_FASTEST_WAVE * cells / k, epsilon(cells), 1) ** self.degree
        degree = self.degree.astype(fall.dtype)
        unseen = jnp.minimum(_SPIKES * degree**2 / jnp.maximum(cells, 1), degree)
        expected = jnp.maximum(fall / ((1 + degree) * (1 + unseen)), epsilon(fall))
        return jnp.asarray(shrinkage) / expected

    def transforms(self, frequencies: Float[Array, " n"]) -> Complex[Array, "k n"]:
        """Those of all columns."""
        return self.leading_transforms(frequencies)(len(self.used))

    def leading_transforms(self, frequencies: Float[Array, " n"]) -> Callable[[int], Complex[Array, "k n"]]:
        """The transforms of the first so many columns. What does not depend on that count is done at once.

        ∫ P_k exp(-2πiλx) dx = width · exp(-2πiλ centre) · (-i)ᵏ j_k(πλ width).
        """
        widths, centres = self.pieces.widths, (self.pieces.breaks[:-1] + self.pieces.breaks[1:]) / 2
        shift = stored(rescaled(quick_turn(-jnp.outer(centres, frequencies)), widths[:, None]))
        sign = jnp.where(self.used, jnp.array([1, -1j, -1, 1j], shift.dtype)[self.degree % 4], 0)
        bessels = self._bessels(frequencies)
        features = self._of_features(lambda: self.features.transforms(frequencies))

        def leading(count: int) -> Complex[Array, "k n"]:
            legendre = rescaled(sign[:count, None] * shift[self.piece[:count]], bessels[:count])
            return self._with_features(legendre, features)

        return leading

    def _bessels(self, frequencies: Float[Array, " n"]) -> Float[Array, "k n"]:
        """A CPU takes a few pieces at a time, since most of the places that a search leaves are empty."""
        widths, size = self.pieces.widths, max(_AT_ONCE // len(frequencies), 1)

        def of_pieces(some: Float[Array, " size"]) -> Float[Array, "orders size n"]:
            return spherical_bessel(self.highest, np.pi * jnp.outer(some, frequencies))

        if len(widths) <= size or not on_cpu():
            return of_pieces(widths)[self.degree, self.piece]
        groups = jnp.pad(widths, (0, -len(widths) % size)).reshape(-1, size)
        zeros = jnp.zeros((self.highest + 1, size, len(frequencies)), widths.dtype)

        def unless_empty(some: Float[Array, " size"]) -> Float[Array, "orders size n"]:
            return quick_if(some.max() <= 0, lambda: zeros, lambda: of_pieces(some))

        table = jax.lax.map(unless_empty, groups)
        return table[self.piece // size, self.degree, self.piece % size]

    def evaluate(
        self, coefficients: Inexact[Array, "*batch k"], points: Points
    ) -> Inexact[Array, "*batch p"]:
        """The piecewise polynomial at the points."""

        def block(points: Points) -> Array:
            t = self.pieces.local(points)

            def step(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
                before, last = pair
                return (last, ((2 * k + 1) * t * last - k * before) / (k + 1)), last

            orders = jnp.arange(self.highest + 1, dtype=t.dtype)
            _, legendre = recurrence(step, (jnp.zeros_like(t), jnp.ones_like(t)), orders)
            design = jnp.where(self.piece[:, None] == points.piece[None, :], legendre[self.degree], 0)
            features = self._of_features(lambda: self.features.values(points.position))
            design = self._with_features(design, features)
            return jnp.moveaxis(times_real(coefficients, design), -1, 0)

        return jnp.moveaxis(in_blocks(block, points, 1 << 14), 0, -1)

    def _of_features(self, rows: Callable[[], Inexact[Array, "f n"]]) -> Inexact[Array, "f n"]:
        """Most signals have no features, and are spared the work."""
        if not len(self.features):
            return rows()
        like = jax.eval_shape(rows)
        return quick_if(~self.features.used.any(), lambda: jnp.zeros(like.shape, like.dtype), rows)

    def _with_features(self, rows: Inexact[Array, "k n"], features: Inexact[Array, "f n"]) -> Array:
        if not len(features):
            return rows
        index = self.piece[: len(rows)] - len(self.pieces)
        return jnp.where((index >= 0)[:, None], features[jnp.maximum(index, 0)], rows)


def factor(
    columns: Complex[Array, "k n"],
    used: Bool[Array, " k"],
    weights: Float[Array, " n"],
    damping: Float[Array, " k"] | float,
) -> tuple[Complex[Array, "n k"], Complex[Array, "k k"]]:
    """QR of the weighted columns, of which the used ones come first.

    Each column has a ridge row. It is at least at rounding level, which keeps R invertible and the
    derivative right whatever the rank; an unused column is all zero and gets a unit row.
    """
    weighted = columns * safe_sqrt(weights)[None, :]
    norms = jax.lax.stop_gradient(jnp.sqrt(power(columns) @ weights))
    ridge = jnp.where(used & (norms > 0), 4 * epsilon(weights) * norms + damping, 1)

    def leading(size: int) -> tuple[Array, Array]:
        diagonal = jnp.diag(ridge).astype(weighted.dtype)
        q, r = qr(jnp.concatenate([weighted[:size], diagonal[:size, :size]], axis=1).T)
        rest = (0, len(used) - size)
        unused = jnp.diag(jnp.pad(ridge[size:], (size, 0)))
        return jnp.pad(q[: len(weights)], [(0, 0), rest]), jnp.pad(r, rest) + unused

    # Shapes allow for the worst case. `Auto` mostly uses under a quarter of it, and `Hybrid()` three.
    sizes = [len(used) // 4, 3 * len(used) // 4] * (len(used) >= _WORTH_A_CHOICE)
    return first_that_fits(leading, [*sizes, len(used)], lambda size: used.sum() <= size)


class PolynomialFit(eqx.Module):
    """The weighted least-squares fit: samples → orthonormal coordinates → coefficients."""

    basis: Basis
    transforms: Complex[Array, "k n"]
    projector: Complex[Array, "n k"]
    triangle: Complex[Array, "k k"]
    status: Int[Array, ""]

    def __init__(
        self,
        sampling: Sampling,
        weights: Float[Array, " n"],
        pieces: Pieces,
        size: PolynomialSize,
        degree: ArrayLike | None,
        limit: ArrayLike | None,
        features: Features,
        shrinkage: ArrayLike | None = None,
    ):
        """Without `degree`, each piece gets as much of `limit` as the samples determine well."""
        degrees = piece_degrees(pieces, sampling.m, size, degree, limit)
        basis = Basis(pieces, degrees, size, features)
        self.basis, self.transforms = basis, basis.transforms(sampling.frequencies)
        damping = 0.0 if shrinkage is None else basis.damping(shrinkage, sampling.one_sided)
        q, self.triangle = factor(self.transforms, basis.used, weights, damping)

        # Every Legendre polynomial is ±1 at the ends, where noise is worst. R is triangular, so
        # the variance there, for each leading set of columns, is one running sum.
        own = (basis.piece[None, :] == jnp.arange(len(basis.pieces))[:, None]) & basis.used[None, :]
        ends = jnp.concatenate([own, own * (1 - 2 * (basis.degree[None, :] % 2))]).astype(q.dtype)
        spread = substitute(jax.lax.stop_gradient(self.triangle).T, ends, "lower")
        amplification = jnp.sqrt(power(spread).cumsum(axis=1).max(axis=0) / (2 * sampling.m))
        if degree is None:
            kept = basis.used & (amplification <= AMPLIFICATION_LIMIT)
            unstable = (basis.used & ~kept & (basis.degree == 0)).any()
        else:
            kept = basis.used
            # Samples that weigh little are not noisy, so judge the fit as if all weighed the least.
            least = jnp.where(weights > 0, safe_divide(weights, sampling.weights), 1).min()
            unstable = amplification[-1] * jnp.sqrt(least) > 10 * AMPLIFICATION_LIMIT
        self.status = flag(Status.UNSTABLE, unstable & (shrinkage is None)) | flag(
            Status.BAD_METHOD, degrees.max() > size.degree
        )
        self.projector = jnp.where(kept[None, :], q.conj() * safe_sqrt(weights)[:, None], 0)

    def solve(self, samples: Complex[Array, "*batch n"]) -> Complex[Array, "*batch k"]:
        """The Legendre coefficients."""
        return solve(self.triangle, samples @ self.projector, "upper")
