"""Stage 1, the admissible frame: Fourier coefficients from non-uniform samples (the paper's section 3).

The coefficients a_l, |l| ≤ n, minimise Σ_j w_j |y_j - (Ωa)_j|² + Σ_l ridge_l² |a_l|²; with no ridge,
a = Ω⁺y. Ω is well conditioned wherever it is left undamped, so the normal equations lose nothing.
"""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int

from ..._base.errors import InputError
from ..._base.linalg import cholesky, substitute
from ..._base.numerics import epsilon, on_parts, power, safe_divide, scale_rows, smoothstep
from ..._base.status import Status, flag
from ..._base.tracing import concrete
from ..problem.extent import Extent
from ..problem.sampling import Sampling
from .omega import DenseOmega, MatrixFreeOmega, mode_numbers

# The least ridge on modes beyond `stable_modes`: noise grows at most 1/(2·0.1) = 5 times, and a
# mode that is well sampled after all shrinks by 1%.
DAMPING = 0.1
_MAX_STEPS = 400
MODE_SHARE = 0.6  # n/m in the paper's section 5
_FADE = 3  # cycles above the last mode, over which the samples lose their weight
_SIZE_STEP = 16  # of bounds on n: this many modes, or one part in so many if that is more
_LARGEST_INVERSE = 1e4  # of a stable system, which amplifies noise at most a hundred times


def usual_modes(m: Any) -> Any:
    """The paper's n = 0.6 m, rounded down. The nudge keeps 0.6 · 5 from becoming 2."""
    return (MODE_SHARE * m + 1e-3) // 1


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FrameSize:
    """Bounds on n, on the frequencies that are fitted and on all frequencies, and how Ω is applied."""

    modes: int
    band: int = 0
    highest: int = 0
    matrix_free: bool = False

    @classmethod
    def of(cls, extent: Extent, modes: int, *, fits_all: bool) -> "FrameSize":
        """With `fits_all` the samples above the last mode count too."""
        if not extent.too_large(extent.samples, modes):
            return cls(modes)
        highest = max(extent.highest, modes) + _FADE
        return cls(modes, highest if fits_all else modes + _FADE, highest, matrix_free=True)

    def no_ridge(self, sampling: Sampling) -> Float[Array, " modes"]:
        """A 0 for each mode."""
        return jnp.zeros(2 * self.modes + 1, sampling.m.dtype)


def most_modes(extent: Extent, modes: ArrayLike | None, default: int) -> int:
    """A bound on a method's `modes`. It is rounded up, so that nearby numbers share a compilation."""
    if modes is None:
        return default
    if (n := concrete(modes)) is None:
        return extent.reach
    if n > extent.samples // 2:
        raise InputError(
            f"`method.modes` is {n}, more than the samples can determine: use at most {extent.samples // 2}."
        )
    step = max(_SIZE_STEP, (1 << int(n).bit_length()) // _SIZE_STEP)
    return min((int(n) // step + 1) * step - 1, extent.samples // 2)


def passband(sampling: Sampling, n: Float[Array, ""]) -> Float[Array, " n"]:
    """1 for the samples that bear on the modes |l| ≤ n, fading to 0 above."""
    return smoothstep((n + _FADE - abs(sampling.frequencies)) / (_FADE - 1))


def damped(ridge: Float[Array, " modes"], sampling: Sampling) -> Float[Array, " modes"]:
    """`ridge`, raised to `DAMPING` on the modes that the pattern samples too thinly."""
    thin = abs(mode_numbers(len(ridge) // 2, ridge)) > stable_modes(sampling)
    return jnp.where(thin & (ridge < DAMPING), DAMPING, ridge)


def stable_modes(sampling: Sampling) -> Float[Array, ""]:
    """The largest n for which the samples determine all modes |l| ≤ n well.

    Walking out from 0, each gap wider than 1 adds to a deficit and each narrower one repays it.
    Jitter of ±¼, Kadec's limit, runs up at most ½; one missing integer, which is singular, 1.
    """

    def walk(frequencies: Array) -> Array:
        ahead = jnp.where((sampling.weights > 0) & (frequencies > -1), frequencies, jnp.inf)
        ahead = jnp.concatenate([jnp.full(1, -1, ahead.dtype), jnp.sort(ahead)])
        lead = ahead - jnp.arange(len(ahead), dtype=ahead.dtype)
        covered = jax.lax.cummax(lead - jax.lax.cummin(lead)) <= 0.77
        return jnp.where(covered, ahead, -1).max()

    frequencies = jax.lax.stop_gradient(sampling.frequencies)
    return jnp.floor(jax.vmap(walk)(jnp.stack([frequencies, -frequencies])).min() + 0.27)


class FrameSystem(eqx.Module):
    """The normal equations. Shapes are static, so modes above n stay in the system, pinned to zero."""

    omega: eqx.AbstractVar[Any]
    weights: Float[Array, " n"]
    used: Float[Array, " modes"]
    penalty: Float[Array, " modes"]
    status: Int[Array, ""]

    def __init__(self, weights: Float[Array, " n"], n: Float[Array, ""], ridge: Float[Array, " modes"]):
        used = abs(mode_numbers(len(ridge) // 2, ridge)) <= n
        self.weights, self.used = weights, used.astype(weights.dtype)
        # A ridge at rounding level keeps a singular system finite.
        self.penalty = jnp.where(used, ridge**2 + 16 * epsilon(weights), 1)
        self.status = flag(Status.BAD_METHOD, (n < 0) | (n > len(ridge) // 2))

    def solve(self, samples: Inexact[Array, "*batch n"]) -> Inexact[Array, "*batch modes"]:
        """The Fourier coefficients."""
        return self._solve(self._right_side(samples))

    @abc.abstractmethod
    def assess(
        self, samples: Complex[Array, "*batch n"], coefficients: Complex[Array, "*batch modes"]
    ) -> tuple[Complex[Array, "*batch n"], Int[Array, "*batch"]]:
        """What these coefficients leave of the samples, and whether they solve the system."""

    def stability(self) -> Int[Array, ""]:
        """`UNSTABLE` if the samples leave some combination of modes nearly free."""
        # One step of inverse iteration, from a vector with a share of every direction.
        probe = jnp.sin(jnp.arange(len(self.used), dtype=self.used.dtype) ** 2 + 1) + 0j
        return flag(Status.UNSTABLE, ~(abs(self._invert(probe)).max() < _LARGEST_INVERSE))

    def _right_side(self, samples: Inexact[Array, "*batch n"]) -> Inexact[Array, "*batch modes"]:
        return scale_rows(self.omega.transpose(scale_rows(samples, self.weights)), self.used)

    def _normal(self, a: Inexact[Array, "*batch modes"]) -> Inexact[Array, "*batch modes"]:
        return self._right_side(self.omega.forward(scale_rows(a, self.used))) + scale_rows(a, self.penalty)

    def _solve(self, right: Inexact[Array, "*batch modes"]) -> Inexact[Array, "*batch modes"]:
        # Derivatives reuse the solver rather than differentiate through it.
        frozen = jax.lax.stop_gradient(self)
        return jax.lax.custom_linear_solve(
            self._normal, right, lambda _, b: frozen._invert(b), symmetric=True
        )

    @abc.abstractmethod
    def _invert(self, right: Inexact[Array, "*batch modes"]) -> Inexact[Array, "*batch modes"]:
        """The solution of the normal equations, with no derivative."""


class DenseFrame(FrameSystem):
    """Ω is a matrix, and the system is solved by Cholesky."""

    omega: DenseOmega
    factor: Float[Array, "modes modes"]

    def __init__(
        self,
        sampling: Sampling,
        weights: Float[Array, " n"],
        n: Float[Array, ""],
        ridge: Float[Array, " modes"],
    ):
        super().__init__(weights, n, ridge)
        self.omega = DenseOmega(sampling.frequencies, len(ridge) // 2)
        omega, weights, penalty = jax.lax.stop_gradient((self.omega, weights, self.penalty))
        gram = omega.gram(weights) * jnp.outer(self.used, self.used)
        self.factor = cholesky(gram + jnp.diag(penalty + 16 * epsilon(weights) * jnp.diag(gram)))

    def inverse(self) -> Float[Array, "n modes"]:
        """`solve` as a matrix, with one row per sample: the transpose of Ω⁺."""
        return self._solve(self.omega.matrix * jnp.outer(self.weights, self.used))

    def assess(self, samples: Array, coefficients: Array) -> tuple[Array, Array]:
        return samples - self.omega.forward(coefficients), jnp.zeros(samples.shape[:-1], jnp.int32)

    def _invert(self, right: Array) -> Array:
        return on_parts(
            lambda b: substitute(self.factor.T, substitute(self.factor, b, "lower"), "upper"), right
        )


class MatrixFreeFrame(FrameSystem):
    """Ω is applied by FFTs, and the system is solved by conjugate gradients."""

    omega: MatrixFreeOmega  # on a grid that is fine enough for the samples that count
    whole: MatrixFreeOmega  # on one that is fine enough for all
    diagonal: Float[Array, " modes"]  # roughly, as a preconditioner

    def __init__(
        self,
        sampling: Sampling,
        weights: Float[Array, " n"],
        n: Float[Array, ""],
        ridge: Float[Array, " modes"],
        size: FrameSize,
    ):
        super().__init__(weights, n, ridge)
        self.omega = MatrixFreeOmega(sampling.frequencies, size.modes, size.band)
        self.whole = MatrixFreeOmega(sampling.frequencies, size.modes, size.highest)
        frequencies, weights, penalty = jax.lax.stop_gradient((sampling.frequencies, weights, self.penalty))
        nearest = jnp.clip(jnp.round(frequencies), -size.modes, size.modes).astype(int) + size.modes
        self.diagonal = jnp.maximum(jnp.zeros_like(penalty).at[nearest].add(weights), 1) + penalty

    def assess(self, samples: Array, coefficients: Array) -> tuple[Array, Array]:
        misfit, right = samples - self.whole.forward(coefficients), self._right_side(samples)
        slope = self._right_side(misfit) - scale_rows(coefficients, self.penalty)
        error = power(safe_divide(slope, abs(right).max(axis=-1, keepdims=True))).mean(axis=-1)
        return misfit, flag(Status.NOT_CONVERGED, ~(error <= epsilon(error)))

    def _invert(self, right: Array) -> Array:
        def one(row: Array) -> Array:
            size = abs(row).max()  # squares of very small or large samples would leave float32's range
            solution, _ = cg(
                self._normal,
                safe_divide(row, size),
                M=lambda r: r / self.diagonal,
                tol=50 * epsilon(row),
                maxiter=_MAX_STEPS,
            )
            return solution * size

        return jax.vmap(one)(right.reshape(-1, right.shape[-1])).reshape(right.shape)


def frame_system(
    sampling: Sampling,
    weights: Float[Array, " n"],
    n: Float[Array, ""],
    ridge: Float[Array, " modes"],
    size: FrameSize,
) -> FrameSystem:
    """The system for the modes |l| ≤ n, of the kind that `size` names."""
    if size.matrix_free:
        return MatrixFreeFrame(sampling, weights, n, ridge, size)
    return DenseFrame(sampling, weights, n, ridge)
