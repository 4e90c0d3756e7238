"""Stage 1, the admissible frame: Fourier coefficients from non-uniform samples.

The coefficients a_l, |l| ≤ n, minimise Σ_j w_j |y_j - (Ωa)_j|² + Σ_l ridge_l² |a_l|². On the unit
domain Ω[j, l] = ∫ exp(2πi(l - λ_j)x) dx = sinc(π(λ_j - l)) is real. It is well conditioned wherever
it is left undamped, so the normal equations lose nothing.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Complex, Float, Inexact

from . import _nufft
from ._bessel import sinc
from ._linalg import cholesky, substitute
from ._numerics import epsilon, on_parts, power, safe_divide, scale_rows, times_real
from ._problem import Sampling

# The least ridge on modes beyond `stable_modes`: noise grows at most 1/(2·0.1) = 5 times, and a
# mode that is well sampled after all shrinks by 1%.
DAMPING = 0.1
_MAX_STEPS = 400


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


def mode_numbers(n: int, like: Float[Array, "..."]) -> Float[Array, " modes"]:
    """-n, …, n, in the precision of `like`."""
    return jnp.arange(-n, n + 1, dtype=like.dtype)


def _alternating(k: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return 1 - 2 * (k % 2)


class DenseOmega(eqx.Module):
    """Ω as a matrix."""

    matrix: Float[Array, "n modes"]
    sines: Float[Array, " n"]

    def __init__(self, frequencies: Float[Array, " n"], n: int):
        # sin π(λ - l) = (-1)ˡ sin πλ, so one sine per sample serves its whole row.
        modes, nearest = mode_numbers(n, frequencies), jnp.round(frequencies)
        angle = np.pi * (frequencies - nearest)
        self.sines = _alternating(nearest) * jnp.sin(angle) / np.pi
        peak = nearest[:, None] == modes[None, :]
        gaps = jnp.where(peak, 1, frequencies[:, None] - modes[None, :])
        self.matrix = jnp.where(peak, sinc(angle)[:, None], jnp.outer(self.sines, _alternating(modes)) / gaps)

    def forward(self, coefficients: Inexact[Array, "*batch modes"]) -> Inexact[Array, "*batch n"]:
        """Ω a."""
        return on_parts(lambda a: jnp.einsum("...l,jl->...j", a, self.matrix), coefficients)

    def transpose(self, samples: Inexact[Array, "*batch n"]) -> Inexact[Array, "*batch modes"]:
        """Ωᵀ y."""
        return times_real(samples, self.matrix)

    def gram(self, weights: Float[Array, " n"]) -> Float[Array, "modes modes"]:
        """Ωᵀ W Ω in O(N n) operations, not O(N n²).

        By partial fractions its entry (l, k) is (-1)ˡ⁺ᵏ (h_l - h_k)/(l - k) off the diagonal,
        with h_l = Σ_j w_j sin²(πλ_j) / π²(λ_j - l).
        """
        modes = mode_numbers(self.matrix.shape[1] // 2, weights)
        sign = _alternating(modes)
        h = sign * ((weights * self.sines) @ self.matrix)
        steps = modes[:, None] - modes[None, :]
        off = jnp.outer(sign, sign) * (h[:, None] - h[None, :]) / jnp.where(steps == 0, 1, steps)
        return off + jnp.diag(weights @ self.matrix**2)


_OVERHANG = 256


@functools.cache
def _end_weights() -> np.ndarray:
    """The unit step at grid points -256, …, 255, low-passed to 4/9 to 5/9 of the grid's rate."""
    size = 8 * _OVERHANG
    cycles = np.arange(-size, size) / size
    taper = np.array([math.erfc((abs(c) - 0.5) * 106) / 2 for c in cycles])
    box = size / 2 * np.sinc(cycles * size / 2) * taper
    smooth = np.fft.ifft(box[:size] + box[size:]).real
    return smooth[3 * size // 4 - _OVERHANG : 3 * size // 4 + _OVERHANG]


class MatrixFreeOmega(eqx.Module):
    """Ω as one FFT and one NUFFT.

    The integrand of Ω has no frequency above K = n + max |λ|. Low-passing the domain's indicator
    just above K therefore changes nothing, and makes the trapezoid rule on 2.25 K points exact.
    """

    frequencies: Float[Array, " n"]
    n: int = eqx.field(static=True)
    grid: int = eqx.field(static=True)

    def __init__(self, frequencies: Float[Array, " n"], n: int, highest_frequency: int):
        self.frequencies, self.n = frequencies, n
        self.grid = _fast_size(max(2.25 * (n + highest_frequency), 4 * _OVERHANG))

    def _quadrature(self) -> Float[Array, " nodes"]:
        rise = jnp.asarray(_end_weights(), self.frequencies.dtype)
        return (
            jnp.concatenate([rise, jnp.ones(self.grid - 2 * _OVERHANG + 1, rise.dtype), rise[::-1]])
            / self.grid
        )

    def forward(self, coefficients: Complex[Array, "*batch modes"]) -> Complex[Array, "*batch n"]:
        """Ω a."""
        lead = [(0, 0)] * (coefficients.ndim - 1)
        spectrum = jnp.roll(jnp.pad(coefficients, [*lead, (0, self.grid - 2 * self.n - 1)]), -self.n, axis=-1)
        period = jnp.fft.ifft(spectrum, norm="forward")
        half = self.grid // 2 + _OVERHANG
        nodes = jnp.concatenate([period[..., -half:], period[..., : half + 1]], axis=-1)
        return _nufft.to_points(-self.frequencies / self.grid, scale_rows(nodes, self._quadrature()))

    def transpose(self, samples: Complex[Array, "*batch n"]) -> Complex[Array, "*batch modes"]:
        """Ωᵀ y."""
        half = self.grid // 2 + _OVERHANG
        nodes = scale_rows(
            _nufft.to_grid(self.frequencies / self.grid, samples, 2 * half + 1), self._quadrature()
        )
        # The nodes overhang one period at both ends, and wrap around it.
        period = nodes[..., _OVERHANG : _OVERHANG + self.grid]
        period = period.at[..., -_OVERHANG:].add(nodes[..., :_OVERHANG])
        period = period.at[..., : _OVERHANG + 1].add(nodes[..., -_OVERHANG - 1 :])
        spectrum = jnp.fft.ifft(jnp.fft.ifftshift(period, axes=-1), norm="forward")
        return jnp.roll(spectrum, self.n, axis=-1)[..., : 2 * self.n + 1]


def _fast_size(least: float) -> int:
    """The smallest even 2ᵃ3ᵇ5ᶜ, with few threes and fives, that is at least `least`."""
    odd = [3**b * 5**c for b in range(4) for c in range(3)]
    return min(k << max(1, math.ceil(math.log2(least / k))) for k in odd)


class FrameSystem(eqx.Module):
    """The normal equations, solved by Cholesky if Ω is a matrix and by conjugate gradients if not.

    Shapes are static, so modes above the n in use stay in the system, pinned to zero.
    """

    omega: DenseOmega | MatrixFreeOmega
    weights: Float[Array, " n"]
    used: Float[Array, " modes"]
    penalty: Float[Array, " modes"]
    factor: Float[Array, "modes modes"] | Float[Array, " modes"]  # Cholesky, or a preconditioner

    def __init__(
        self,
        omega: DenseOmega | MatrixFreeOmega,
        weights: Float[Array, " n"],
        used: Bool[Array, " modes"],
        ridge: Float[Array, " modes"],
    ):
        self.omega, self.weights, self.used = omega, weights, used.astype(weights.dtype)
        # A ridge at rounding level keeps a singular system finite.
        self.penalty = jnp.where(used, ridge**2 + 16 * epsilon(weights), 1)
        omega, weights, penalty = jax.lax.stop_gradient((omega, weights, self.penalty))
        if isinstance(omega, DenseOmega):
            gram = omega.gram(weights) * jnp.outer(self.used, self.used)
            diagonal = penalty + 16 * epsilon(weights) * jnp.diag(gram)
            self.factor = cholesky(gram + jnp.diag(diagonal))
        else:
            nearest = jnp.clip(jnp.round(omega.frequencies), -omega.n, omega.n).astype(int) + omega.n
            self.factor = jnp.maximum(jnp.zeros_like(penalty).at[nearest].add(weights), 1) + penalty

    def solve(self, samples: Inexact[Array, "*batch n"]) -> Inexact[Array, "*batch modes"]:
        """The Fourier coefficients."""
        return self._solve(self._right_side(samples))

    def inverse(self) -> Float[Array, "n modes"]:
        """`solve` as a matrix, with one row per sample."""
        assert isinstance(self.omega, DenseOmega)
        return self._solve(self.omega.matrix * jnp.outer(self.weights, self.used))

    def unsolved(
        self, samples: Complex[Array, "*batch n"], coefficients: Complex[Array, "*batch modes"]
    ) -> Bool[Array, "*batch"]:
        """Whether conjugate gradients stopped short, for each signal."""
        if isinstance(self.omega, DenseOmega):
            return jnp.zeros(samples.shape[:-1], bool)
        right = self._right_side(samples)
        size = abs(right).max(axis=-1, keepdims=True)
        error = power(safe_divide(self._normal(coefficients) - right, size)).mean(axis=-1)
        return ~(error <= epsilon(error))

    def unstable(self) -> Bool[Array, ""]:
        """Whether the samples leave some combination of modes nearly free."""
        # One step of inverse iteration, from a vector with a share of every direction.
        probe = jnp.sin(jnp.arange(len(self.used), dtype=self.used.dtype) ** 2 + 1)
        probe = probe if isinstance(self.omega, DenseOmega) else probe + 0j
        return ~(abs(self._invert(probe)).max() < 1e4)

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

    def _invert(self, right: Inexact[Array, "*batch modes"]) -> Inexact[Array, "*batch modes"]:
        def direct(parts: Array) -> Array:
            return substitute(self.factor.T, substitute(self.factor, parts, "lower"), "upper")

        def iterative(row: Array) -> Array:
            size = abs(row).max()  # squares of very small or large samples would leave float32's range
            tolerance = 50 * epsilon(row)
            solution, _ = cg(
                self._normal,
                safe_divide(row, size),
                M=lambda r: r / self.factor,
                tol=tolerance,
                maxiter=_MAX_STEPS,
            )
            return solution * size

        if isinstance(self.omega, DenseOmega):
            return on_parts(direct, right)
        return jax.vmap(iterative)(right.reshape(-1, right.shape[-1])).reshape(right.shape)
