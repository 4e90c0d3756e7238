"""The paper's matrix Ω, from Fourier coefficients to samples: formed, or applied by FFTs.

On the unit domain Ω[j, l] = ∫ exp(2πi(l - λ_j)x) dx = sinc(π(λ_j - l)), which is real.
"""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..._base import nufft
from ..._base.bessel import sinc
from ..._base.numerics import on_parts, scale_rows, times_real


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


_OVERHANG = 256  # grid points by which the smoothed indicator reaches beyond the domain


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
        self.grid = nufft.fast_size(max(2.25 * (n + highest_frequency), 4 * _OVERHANG))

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
        return nufft.to_points(self.frequencies[:, None] / self.grid, scale_rows(nodes, self._quadrature()))

    def transpose(self, samples: Complex[Array, "*batch n"]) -> Complex[Array, "*batch modes"]:
        """Ωᵀ y."""
        half = self.grid // 2 + _OVERHANG
        nodes = nufft.to_grid(-self.frequencies[:, None] / self.grid, samples, (2 * half + 1,))
        nodes = scale_rows(nodes, self._quadrature())
        # The nodes overhang one period at both ends, and wrap around it.
        period = nodes[..., _OVERHANG : _OVERHANG + self.grid]
        period = period.at[..., -_OVERHANG:].add(nodes[..., :_OVERHANG])
        period = period.at[..., : _OVERHANG + 1].add(nodes[..., -_OVERHANG - 1 :])
        spectrum = jnp.fft.ifft(jnp.fft.ifftshift(period, axes=-1), norm="forward")
        return jnp.roll(spectrum, self.n, axis=-1)[..., : 2 * self.n + 1]
