"""The polynomials under a Gaussian prior, in place of a cut-off in their degree.

Cholesky makes the columns orthonormal, from the best determined to the worst. Each coordinate z of the
samples then has the noise's variance σ², and the prior gives it a variance v of its own. Its posterior mean
is z·v/(v + σ²), if the prior's correlations between coordinates are left out, which costs next to nothing.
So one factorisation serves every level of noise, and the evidence for each takes a few sums.

Sizes here are relative to the signal's, and everything is for one signal.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int

from ..._base.linalg import inverse_root
from ..._base.numerics import epsilon, gram, power, safe_divide, times
from ..._base.status import Status, flag
from ..problem.sampling import Sampling
from .polynomial import AMPLIFICATION_LIMIT, Basis

SPREAD, CYCLES, DECAY = 0.3, 2.0, 1.5  # the defaults
_OCTAVES = np.arange(-1.0, 4.0)  # by which a signal's cycles may differ from the prior's
_OCTAVE_SPREAD = 1.0  # their standard deviation
_NOISE_STEPS = 2  # of MacKay's iteration, after the likeliest octave
_JITTER = 16  # rounding units on the diagonal, which keep Cholesky from failing whatever the rank


class Prior(NamedTuple):
    """On a piece of width w, the coefficient of degree n > 0 has the deviation

    spread · (1 + (n / (1 + π·cycles·w))⁴)^-decay,

    since a wave of so many cycles per domain needs a degree of about π·cycles·w. A constant's is 1.
    """

    spread: Float[ArrayLike, ""]
    cycles: Float[ArrayLike, ""]
    decay: Float[ArrayLike, ""]

    def variances(self, basis: Basis) -> Float[Array, " k"]:
        """Of each column's coefficient."""
        widths = basis.pieces.widths[basis.piece]
        knee = basis.degree.astype(widths.dtype) / (1 + np.pi * jnp.asarray(self.cycles) * widths)
        falling = jnp.square(self.spread) * jnp.exp(-2 * jnp.asarray(self.decay) * jnp.log1p(knee**4))
        return (jnp.where(basis.degree == 0, 1, falling) * basis.used).astype(widths.dtype)


class Rows(eqx.Module):
    """The samples as independent numbers, each with the noise's variance.

    A real signal's mirror images only repeat its samples, and its coefficients are real. So its rows are the
    real and the imaginary parts of the given samples, which takes a quarter of the work.
    """

    sampling: Sampling

    @property
    def real(self) -> bool:
        """Whether they are real. A carrier drops the mirror images, and makes the coefficients complex."""
        return self.sampling.real and self.sampling.carrier is None

    @property
    def share(self) -> Float[Array, ""]:
        """Of an independent complex number, in each row. A carrier of 0 keeps the mirror images."""
        mirrored = self.sampling.real & (self.sampling.carrier is None or self.sampling.carrier == 0)
        return jnp.where(mirrored, 0.5, 1).astype(self.sampling.m.dtype)

    @property
    def frequencies(self) -> Float[Array, " taken"]:
        """Those at which `of` takes its values."""
        return self.sampling.frequencies[: len(self.sampling.scale) if self.real else None]

    def of(self, samples: Complex[Array, "*batch _"]) -> Inexact[Array, "*batch n"]:
        """From samples on the unit domain."""
        given = samples[..., : len(self.frequencies)]
        return 2**0.5 * jnp.concatenate([given.real, given.imag], axis=-1) if self.real else given

    def taken(self, rows: Inexact[Array, "*batch n"]) -> Complex[Array, "*batch taken"]:
        """The way back, to the samples at `frequencies`."""
        return jax.lax.complex(*jnp.split(rows / 2**0.5, 2, axis=-1)) if self.real else rows

    def samples(self, rows: Inexact[Array, "*batch n"]) -> Complex[Array, "*batch n"]:
        """The way back, to all samples."""
        taken = self.taken(rows)
        return jnp.concatenate([taken, taken.conj()], axis=-1) if self.real else taken


class Coordinates(NamedTuple):
    """A signal's rows, as far as the columns reach, and the weighted power that is left."""

    z: Inexact[Array, " k"]
    unexplained: Float[Array, ""]


class PriorFit(eqx.Module):
    """The factorisation, for one set of weights."""

    basis: Basis
    columns: Inexact[Array, "k n"]
    weights: Float[Array, " n"]
    root: Inexact[Array, "k k"]  # upper triangular: from coordinates to coefficients
    coupling: Float[Array, "k k"]  # from the coefficients' variances to the coordinates'
    share: Float[Array, ""]  # see `Rows`

    def __init__(
        self, basis: Basis, columns: Inexact[Array, "k n"], weights: Float[Array, " n"], share: Array
    ):
        normal = (
            gram(columns, weights) if jnp.iscomplexobj(columns) else (columns * weights[None]) @ columns.T
        )
        norms = jnp.diag(normal).real
        jitter = _JITTER * epsilon(weights) * len(norms) ** 0.5 * jax.lax.stop_gradient(norms)
        normal += jnp.diag(jnp.where(norms > jnp.finfo(norms.dtype).tiny ** 0.5, jitter, 1))
        self.basis, self.columns, self.weights, self.share = basis, columns, weights, share
        self.root = inverse_root(normal)
        self.coupling = power(jnp.triu(self.root.conj().T @ normal))

    def status(self, m: Float[Array, ""]) -> Int[Array, ""]:
        """`UNSTABLE` if the samples hardly show a piece at all, so that only the prior speaks for it."""
        constant = self.basis.used & (self.basis.degree == 0)
        return flag(
            Status.UNSTABLE, (constant & (power(jnp.diag(self.root)) > 2 * m * AMPLIFICATION_LIMIT**2)).any()
        )

    def coordinates(self, rows: Inexact[Array, " n"]) -> Coordinates:
        """With one step of refinement, which wins back the digits that the normal equations lose."""

        def project(rows: Array) -> Array:
            return times(times((rows * self.weights).conj(), self.columns.T), self.root).conj()

        z = project(rows)
        left = rows - times(times(z, self.root.T), self.columns)
        change = project(left)
        return Coordinates(z + change, jnp.maximum(power(left) @ self.weights - power(change).sum(), 0))

    def gains(self, prior: Prior, variance: Float[Array, ""]) -> Float[Array, " k"]:
        """The share of each coordinate that is kept, in noise of this variance."""
        expected = self.coupling @ prior.variances(self.basis)
        return expected / (expected + variance)

    def coefficients(
        self, given: Coordinates, prior: Prior, variance: Float[Array, ""]
    ) -> Inexact[Array, " k"]:
        """Their posterior mean."""
        return times(given.z * self.gains(prior, variance), self.root.T)

    def leverage(self) -> Float[Array, "k n"]:
        """The share of each row's noise that goes into each coordinate."""
        return power(times(self.columns.T, self.root).T) * self.weights[None]

    def likeliest(self, given: Coordinates, prior: Prior) -> tuple[Prior, Float[Array, ""]]:
        """The prior with the cycles that this signal calls for, and the variance of its noise."""
        unit = epsilon(self.weights)
        levels = jnp.asarray(4.0 ** np.arange(np.log2(unit), 1), self.weights.dtype)
        fixed, start, own = jax.lax.stop_gradient((self, prior, given))
        evidence = fixed._evidence(own, start, levels)
        octave, level = jnp.unravel_index(evidence.argmax(), evidence.shape)
        first = prior._replace(cycles=prior.cycles * jnp.exp2(jnp.asarray(_OCTAVES, levels.dtype))[octave])
        variance = levels[level]
        for _ in range(_NOISE_STEPS):
            gains = self.gains(first, variance)
            left = given.unexplained + power(given.z) @ (1 - gains) ** 2
            variance = safe_divide(left, self._count - gains.sum()) + unit**2
        return self.with_cycles(given, prior, variance), variance

    def with_cycles(self, given: Coordinates, prior: Prior, variance: Float[Array, ""]) -> Prior:
        """The prior with the posterior mean of its cycles' logarithm."""
        odds = jax.nn.softmax(self._evidence(given, prior, variance[None])[:, 0])
        return prior._replace(cycles=prior.cycles * jnp.exp2(odds @ jnp.asarray(_OCTAVES, odds.dtype)))

    @property
    def _count(self) -> Float[Array, ""]:
        return (self.weights > 0).sum(dtype=self.weights.dtype)

    def _evidence(
        self, given: Coordinates, prior: Prior, variances: Float[Array, " levels"]
    ) -> Float[Array, "octaves levels"]:
        """The logarithm of the samples' probability, for other cycles and for these variances of noise."""
        octaves = jnp.asarray(_OCTAVES, variances.dtype)
        ladder = jax.vmap(lambda cycles: prior._replace(cycles=cycles).variances(self.basis))
        totals = (ladder(prior.cycles * jnp.exp2(octaves)) @ self.coupling.T)[:, None] + variances[
            None, :, None
        ]
        within = jnp.log(totals).sum(axis=-1) + (1 / totals) @ power(given.z)
        beyond = (self._count - len(given.z)) * jnp.log(variances) + given.unexplained / variances
        return -self.share * (within + beyond[None]) - (octaves[:, None] / _OCTAVE_SPREAD) ** 2 / 2
