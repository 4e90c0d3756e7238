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
from ._numerics import in_blocks, scale_rows
from ._pipeline import Coefficients, Pipeline

_CPU_BLOCK = 512  # signals whose temporaries fit the last-level cache


def _split(z: Complex[Array, "rows k"]) -> Float[Array, "rows 2*k"]:
    return jnp.concatenate([z.real, z.imag], axis=1)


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
            polynomials = solve(fit.triangle, jnp.eye(len(fit.triangle), dtype=fit.triangle.dtype), "upper")
            series = None if analysis.frame is None else -analysis.frame.solve(polynomials @ fit.transforms)
            # With mirrored samples R is real, and so are z and φ.
            functions = pipeline.values(Coefficients(polynomials, series, jnp.zeros(()), jnp.zeros((), int)))
            project = given(fit.projector)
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
            index, scale, cosines, sines, waves = (
                modes.index,
                modes.scale,
                modes.cosines,
                modes.sines,
                modes.waves,
            )
            used, n = cosines.any(axis=1), _extent(cosines.any(axis=0), 16)
            rows = np.sort(np.argsort(~used, kind="stable")[: _extent(np.sort(used)[::-1], 32)])
            waves = waves.reshape(2, -1, waves.shape[1])[:, :n].reshape(2 * n, -1)
            modes = Modes(index[rows], scale[rows], cosines[rows, :n], sines[rows, :n], waves)
        return jax.tree.map(jnp.asarray, Matrices(project, functions, modes, self.kept, self.real))

    def __call__(self, samples: Complex[Array, "*batch n"]) -> Inexact[Array, "*batch p"]:
        """The values."""
        rows = samples.reshape(-1, samples.shape[-1])
        # Blocks would cut across the shards of a batch that is spread over devices.
        blocked = jax.default_backend() == "cpu" and jax.device_count() == 1
        values = in_blocks(self._block, rows, _CPU_BLOCK if blocked else len(rows))
        return values.reshape(*samples.shape[:-1], -1)

    def _block(self, samples: Complex[Array, "rows n"]) -> Inexact[Array, "rows p"]:
        samples = jnp.where(self.kept[None, :], samples, 0)
        terms = []
        if (project := self.project) is not None:
            z = (
                _split(samples) @ jnp.concatenate([project.real, -project.imag])
                if self.real
                else samples @ project
            )
            terms.append(z if self.functions is None else z @ self.functions)
        if (modes := self.modes) is not None:
            y = scale_rows(samples[:, modes.index], modes.scale)

            def part(even: Array, odd: Array) -> Array:
                return jnp.concatenate([even @ modes.cosines, odd @ modes.sines], axis=1) @ modes.waves

            real_part = part(y.real, -y.imag)
            terms.append(real_part if self.real else jax.lax.complex(real_part, part(y.imag, y.real)))
        return sum(terms[1:], terms[0])


def _extent(needed: np.ndarray, step: int) -> int:
    """How many leading entries cover all that are needed, rounded up so that similar plans share a shape."""
    last = int(np.flatnonzero(needed).max(initial=0))
    return min(len(needed), (last // step + 1) * step)
