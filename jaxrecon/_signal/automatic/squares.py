"""Weighted least squares with a ridge on each column: by the normal equations, or by QR where they fail."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..._base.batching import quick_if
from ..._base.linalg import SMALL, inverse_root, substitute, triangle
from ..._base.numerics import epsilon, gram, power, rescaled
from .criterion import Solution

_LOST_DIGITS = 1 / 4  # the share that the normal equations may lose, where QR could be had


class Squares(eqx.Module):
    """The problem: Σ weights · |samples - c · matrix|² + Σ ridges · |c|²  →  least."""

    matrix: Complex[Array, "k n"]  # 0 where not used
    used: Bool[Array, " k"]
    weights: Float[Array, " n"]
    ridges: Float[Array, " k"]  # 1 where not used
    normal: Complex[Array, "k k"]  # the Gram matrix, with the ridges

    def __init__(self, matrix: Array, used: Array, weights: Array, ridges: Array):
        self.matrix, self.used, self.weights, self.ridges = matrix, used, weights, jnp.where(used, ridges, 1)
        overlaps = gram(matrix, weights)
        # The least ridge keeps the factorisation safe when two columns are the same.
        least = 8 * len(used) * epsilon(weights) * jnp.diag(overlaps).real
        self.normal = overlaps + jnp.diag(self.ridges + least)

    @property
    def energies(self) -> Float[Array, " k"]:
        """The weighted power of each column."""
        return jnp.diag(self.normal).real - self.ridges

    def by_normal_equations(
        self, samples: Complex[Array, "channels n"]
    ) -> tuple[Solution, Complex[Array, "channels n"]]:
        """The fit and its residual."""
        root = inverse_root(self.normal) * self.used[:, None]
        coefficients, residual = jnp.zeros((len(samples), len(root)), samples.dtype), samples
        for _ in range(2):  # the second pass wins back the digits that normal equations lose
            slope = self._overlaps(residual) - coefficients * self.ridges[None]
            step = slope @ root.conj() @ root.T
            coefficients, residual = coefficients + step, residual - step @ self.matrix
        misfit = power(residual) @ self.weights + power(coefficients) @ self.ridges
        return Solution(coefficients, root, misfit.sum(), self.used), residual

    def by_qr(self, samples: Complex[Array, "1 n"]) -> Solution:
        """High degrees under steep weights are beyond the normal equations."""
        weighted = jnp.concatenate([self.matrix, samples]) * jnp.sqrt(self.weights)[None]
        ridge_rows = jnp.diag(jnp.append(jnp.sqrt(self.ridges), 0)).astype(weighted.dtype)
        r = triangle(jnp.concatenate([weighted.T, ridge_rows]))
        root = substitute(r[:-1, :-1], jnp.eye(len(self.used), dtype=r.dtype), "upper").T * self.used[:, None]
        return Solution((root @ r[:-1, -1])[None], root, power(r[-1, -1]), self.used)

    def solve(self, samples: Complex[Array, "1 n"]) -> tuple[Solution, Bool[Array, ""]]:
        """The fit, and whether it is known to be well conditioned. Large ones seldom are, and go to QR."""
        if len(self.used) > SMALL:
            return self.by_qr(samples), jnp.array(False)
        quick = self.by_normal_equations(samples)[0]
        inflation = power(quick.root).sum(axis=1) * self.energies  # of each variance, by the other columns
        sound = (inflation < epsilon(inflation) ** -_LOST_DIGITS).all()
        return quick_if(sound, lambda: quick, lambda: self.by_qr(samples)), sound

    def _overlaps(self, rows: Complex[Array, "channels n"]) -> Complex[Array, "channels k"]:
        """The weighted inner product of each column with these."""
        weighted = rescaled(rows.conj(), self.weights[None])
        return jnp.einsum("kn,cn->ck", self.matrix, weighted).conj()
