"""Operators multiplied out into a few thin, real matrices, for speed on large batches.

A reconstruction is Σ_k z_k φ_k(x) + Σ_l a_l ψ_l(x). The z are the polynomial fit's coordinates, and
the a the frame's coefficients of the samples themselves. ψ is a cosine or sine after filter and
extrapolation, and φ a polynomial less what the frame makes of it. The map to a and the functions ψ
are real, which halves their cost, and samples above the frame's band drop out.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from ..._base.batching import in_blocks
from ..._base.numerics import scale_rows, times, times_real
from ..._base.tracing import on_cpu
from ..problem.sampling import Sampling
from ..stages.filter import PointFilters
from ..stages.series import filtered_waves, fold

_CPU_BLOCK = 512  # signals whose temporaries fit the last-level cache


class LinearMap(eqx.Module):
    """The caller's samples → the caller's values. It is what a plan keeps."""

    cheap: ClassVar[bool] = False  # to apply to every unit vector

    @abc.abstractmethod
    def __call__(self, samples: Complex[Array, "*batch given"]) -> Inexact[Array, "*batch p"]:
        """The values."""

    def compressed(self) -> "LinearMap":
        """Without the samples, modes and columns that are masked. Needs concrete values."""
        return self


class Coordinates(eqx.Module):
    """The caller's samples → z."""

    project: Complex[Array, "given k"]
    real: bool = eqx.field(static=True)

    @classmethod
    def of(cls, projector: Complex[Array, "n k"], sampling: Sampling) -> "Coordinates":
        """From the map of the samples on the unit domain. With mirrored samples, z is real."""
        return cls(sampling.scale[:, None] * _unmirrored(projector, sampling), sampling.real)

    def __call__(self, samples: Complex[Array, "rows given"]) -> Inexact[Array, "rows k"]:
        if self.real:
            return samples.real @ self.project.real - samples.imag @ self.project.imag
        return times(samples, self.project)


class Functions(eqx.Module):
    """The term Σ_k z_k φ_k(x)."""

    z: Coordinates
    phi: Inexact[Array, "k p"]

    def rows(self) -> list[Float[Array, "_ p"]]:
        """The real functions that the term combines."""
        return [self.phi.real, self.phi.imag] if jnp.iscomplexobj(self.phi) else [self.phi]

    def factors(self, samples: Complex[Array, "rows given"]) -> list[Array]:
        """Their factors."""
        z = self.z(samples)
        return [z, 1j * z] if jnp.iscomplexobj(self.phi) else [z]

    def compressed(self) -> "Functions":
        """Without the columns that are masked. Works on NumPy arrays."""
        k = _extent(np.asarray(self.z.project).any(axis=0), 8)
        return Functions(Coordinates(self.z.project[:, :k], self.z.real), self.phi[:k])


class Modes(eqx.Module):
    """The term Σ_l a_l ψ_l(x)."""

    index: Int[Array, "*used"]  # the samples that the frame uses; or the first, if they are in a row
    scale: Complex[Array, " used"]
    cosines: Float[Array, "used half"]
    sines: Float[Array, "used half"]
    psi: Float[Array, "modes p"]
    real: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        inverse: Float[Array, "n modes"],
        filters: PointFilters,
        finish: Callable[[Array], Array],
        sampling: Sampling,
    ) -> "Modes":
        """`inverse` takes samples to Fourier coefficients, and `finish` filtered values to the caller's."""
        count, (sums, differences) = len(sampling.scale), fold(inverse)
        psi = finish(jnp.concatenate(filtered_waves(filters, sums.shape[1]), axis=1).T)
        sines = differences[:count] - differences[count:] if sampling.real else differences
        return cls(jnp.arange(count), sampling.scale, _unmirrored(sums, sampling), sines, psi, sampling.real)

    def rows(self) -> list[Float[Array, "_ p"]]:
        """The real functions that the term combines."""
        return [self.psi]

    def factors(self, samples: Complex[Array, "rows given"]) -> list[Array]:
        """Their factors."""
        if self.index.ndim:
            y = scale_rows(samples[:, self.index], self.scale)
        else:
            y = scale_rows(jax.lax.dynamic_slice_in_dim(samples, self.index, len(self.scale), 1), self.scale)
        if self.real:
            return [y.real @ self.cosines, -y.imag @ self.sines]
        return [times_real(y, self.cosines), 1j * times_real(y, self.sines)]

    def compressed(self) -> "Modes":
        """Without the samples and modes that are masked. Works on NumPy arrays."""
        cosines = np.asarray(self.cosines)
        used, n = np.asarray(cosines.any(axis=1)), _extent(cosines.any(axis=0), 4)
        count = _extent(np.sort(used)[::-1], 16)
        first = min(used.argmax(), len(used) - count)
        in_a_row = not used[first + count :].any()
        rows = first + np.arange(count) if in_a_row else np.sort(np.argsort(~used, kind="stable")[:count])
        index = self.index[first if in_a_row else rows]
        psi = self.psi.reshape(2, -1, self.psi.shape[1])[:, :n].reshape(2 * n, -1)
        return Modes(index, self.scale[rows], self.cosines[rows, :n], self.sines[rows, :n], psi, self.real)


class SumOfTerms(LinearMap):
    """The terms, summed by one real matrix product."""

    terms: tuple[Functions | Modes, ...]
    kept: Bool[Array, " given"] | None  # None if all are
    cheap: ClassVar[bool] = True

    def __call__(self, samples: Complex[Array, "*batch given"]) -> Inexact[Array, "*batch p"]:
        functions = jnp.concatenate([rows for term in self.terms for rows in term.rows()])

        def block(samples: Array) -> Array:
            factors = [factor for term in self.terms for factor in term.factors(samples)]
            return times_real(jnp.concatenate(factors, axis=1), functions)

        return _in_blocks(block, samples, self.kept)

    def compressed(self) -> "SumOfTerms":
        terms = tuple(term.compressed() for term in jax.device_get(self.terms))
        return SumOfTerms(jax.tree.map(jnp.asarray, terms), None if np.all(self.kept) else self.kept)


class OneMatrix(LinearMap):
    """A map with no thin factors, whose coordinates are the values themselves."""

    values: Coordinates
    kept: Bool[Array, " given"]
    cheap: ClassVar[bool] = True

    def __call__(self, samples: Complex[Array, "*batch given"]) -> Inexact[Array, "*batch p"]:
        return _in_blocks(self.values, samples, self.kept)


def _in_blocks(function: Callable[[Array], Array], samples: Array, kept: Array | None) -> Array:
    rows = samples.reshape(-1, samples.shape[-1])
    # Blocks would cut across the shards of a batch that is spread over devices.
    size = _CPU_BLOCK if on_cpu() and jax.device_count() == 1 else len(rows)
    values = in_blocks(
        lambda block: function(block if kept is None else jnp.where(kept[None], block, 0)), rows, size
    )
    return values.reshape(*samples.shape[:-1], -1)


def _unmirrored(matrix: Inexact[Array, "n k"], sampling: Sampling) -> Inexact[Array, "given k"]:
    """Only the real part is wanted, and Re(conj(y) w) = Re(y conj(w)): fold the mirror images in."""
    count = len(sampling.scale)
    return matrix[:count] + matrix[count:].conj() if sampling.real else matrix


def _extent(needed: Any, step: int) -> int:
    """How many leading entries cover all that are needed, rounded up so that similar plans share a shape."""
    last = int(np.flatnonzero(needed).max(initial=0))
    return min(len(needed), (last // step + 1) * step)
