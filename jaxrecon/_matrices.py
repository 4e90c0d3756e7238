"""A dense pipeline multiplied out into a few thin, real matrices, for speed on large batches.

The reconstruction is Σ_k z_k φ_k(x) + Σ_l a_l ψ_l(x). The z are the polynomial fit's orthonormal
coordinates, and the a the frame's coefficients of the samples themselves. ψ is a cosine or sine
after filter and extrapolation, and φ a polynomial less what the frame makes of it. The map to a
and the functions ψ are real, which halves their cost, and samples above the frame's band drop out.
"""

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from ._filter import filtered_waves, fold
from ._linalg import solve
from ._numerics import in_blocks, scale_rows, times, times_real
from ._pipeline import Coefficients, Pipeline

_CPU_BLOCK = 256  # signals whose temporaries fit the last-level cache


class Modes(eqx.Module):
    """The frame's part: samples → cosine and sine coefficients → values."""

    index: Int[Array, " used"]  # the samples that the frame uses
    scale: Complex[Array, " used"]
    cosines: Float[Array, "used half"]
    sines: Float[Array, "used half"]
    waves: Float[Array, "modes p"]


class Matrices(eqx.Module):
    """The caller's samples → values."""

    project: Complex[Array, "n k"] | None  # to z; for the published method, straight to the values
    functions: Inexact[Array, "k p"] | None  # φ
    modes: Modes | None
    kept: Array
    real: bool = eqx.field(static=True)

    @classmethod
    def of(cls, pipeline: Pipeline) -> "Matrices":
        """Multiply out a pipeline whose stages are all dense."""
        sampling, analysis, synthesis = pipeline.sampling, pipeline.analysis, pipeline.synthesis
        count, real, inside = len(sampling.scale), sampling.real, pipeline.layout.inside
        project = functions = modes = None

        def given(matrix: Array) -> Array:
            # Only the real part is wanted, and Re(conj(y) w) = Re(y conj(w)): fold the mirror images in.
            return matrix[:count] + matrix[count:].conj() if real else matrix

        if analysis.inverse is not None and synthesis is not None:
            identity = jnp.eye(len(sampling.frequencies), dtype=sampling.scale.dtype)
            project = given(
                scale_rows(synthesis.from_samples(identity, sampling.frequencies, analysis.inverse), inside)
            )
        elif analysis.frame is not None and synthesis is not None:
            sums, differences = fold(analysis.frame.inverse())
            waves = jnp.concatenate(filtered_waves(synthesis.filters, sums.shape[1]), axis=1)
            waves = scale_rows(synthesis.extrapolate(waves.T), inside)
            sines = differences[:count] - differences[count:] if real else differences
            modes = Modes(jnp.arange(count), sampling.scale, given(sums), sines, waves)
        if (fit := analysis.polynomial) is not None:
            polynomials = jnp.eye(len(fit.triangle), dtype=sampling.m.dtype)
            series = None
            projector = fit.projector
            if analysis.frame is None:  # z may as well be the Legendre coefficients, which makes φ real
                projector = solve(fit.triangle, projector, "upper")
            else:
                polynomials = solve(fit.triangle, polynomials + 0j, "upper")
                series = -analysis.frame.solve(polynomials @ fit.transforms)
            # With mirrored samples R is real, and so are z and φ.
            functions = pipeline.values(Coefficients(polynomials, series, jnp.zeros(()), jnp.zeros((), int)))
            project = given(projector)
        project = None if project is None else sampling.scale[:, None] * project
        return cls(project, functions, modes, sampling.scale != 0, real)

    def compressed(self) -> "Matrices":
        """Without the samples, modes and columns that are masked. Needs concrete values."""
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            return self
        project, functions, modes = jax.device_get((self.project, self.functions, self.modes))
        if project is not None and functions is not None:
            k = _extent(project.any(axis=0), 8)
            project, functions = project[:, :k], functions[:k]
        if modes is not None:
            index, scale, cosines, sines, waves = jax.tree.leaves(modes)
            used, n = cosines.any(axis=1), _extent(cosines.any(axis=0), 4)
            rows = np.sort(np.argsort(~used, kind="stable")[: _extent(np.sort(used)[::-1], 16)])
            waves = waves.reshape(2, -1, waves.shape[1])[:, :n].reshape(2 * n, -1)
            modes = Modes(index[rows], scale[rows], cosines[rows, :n], sines[rows, :n], waves)
        return jax.tree.map(jnp.asarray, Matrices(project, functions, modes, self.kept, self.real))

    def __call__(self, samples: Complex[Array, "*batch n"]) -> Inexact[Array, "*batch p"]:
        """The values."""
        rows, phi = samples.reshape(-1, samples.shape[-1]), self.functions
        functions = [] if phi is None else [phi.real, phi.imag] if jnp.iscomplexobj(phi) else [phi]
        functions += [] if self.modes is None else [self.modes.waves]
        stacked = jnp.concatenate(functions) if functions else None

        def block(rows: Array) -> Array:
            coordinates = self._coordinates(jnp.where(self.kept[None, :], rows, 0))
            if stacked is None:
                return coordinates[0]
            return times_real(jnp.concatenate(coordinates, axis=1), stacked)

        # Blocks would cut across the shards of a batch that is spread over devices.
        blocked = jax.default_backend() == "cpu" and jax.device_count() == 1
        return in_blocks(block, rows, _CPU_BLOCK if blocked else len(rows)).reshape(*samples.shape[:-1], -1)

    def _coordinates(self, samples: Complex[Array, "rows n"]) -> list[Array]:
        """The factors of Re φ, Im φ, the cosines and the sines, so that one real product sums them all."""
        coordinates = []
        if (project := self.project) is not None:
            if self.real:
                coordinates += [samples.real @ project.real - samples.imag @ project.imag]
            else:
                z = times(samples, project)
                coordinates += [z, 1j * z] if jnp.iscomplexobj(self.functions) else [z]
        if (modes := self.modes) is not None:
            y = scale_rows(samples[:, modes.index], modes.scale)
            if self.real:
                coordinates += [y.real @ modes.cosines, -y.imag @ modes.sines]
            else:
                coordinates += [times_real(y, modes.cosines), 1j * times_real(y, modes.sines)]
        return coordinates


def _extent(needed: np.ndarray, step: int) -> int:
    """How many leading entries cover all that are needed, rounded up so that similar plans share a shape."""
    last = int(np.flatnonzero(needed).max(initial=0))
    return min(len(needed), (last // step + 1) * step)
