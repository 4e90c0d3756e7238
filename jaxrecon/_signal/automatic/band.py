"""The samples as the automatic path sees them: in order of frequency, and scaled to a peak of 1."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, Shaped

from ..._base.numerics import epsilon, power, quick_turn, rounded, safe_divide, turn
from ..._base.status import Status
from ..._base.tracing import stored
from ..problem.sampling import Sampling

PER_CELL = 6  # places at which new nodes are looked for
NEAR_LAGS = np.arange(-6, 6.1, 0.5)  # the cells around a node within which its misfit is gauged
PAIR_LAGS = np.arange(1, 17) / PER_CELL  # and those between two jumps that show as one peak
LAGS = np.concatenate([NEAR_LAGS, PAIR_LAGS])
NEIGHBOURS = 4  # on each side of a sample, over which a wave's peak is compared with it
# The cycles per domain below which an expansion in 1/λ says nothing. A narrow band cannot spare so many.
_LOWEST, _LOWEST_OF_FEW, _FEW_CYCLES = 1.4, 0.4, 10


class Band(eqx.Module):
    """Signals that share their frequencies and their edges. Dropped samples come last."""

    frequencies: Float[Array, " n"]
    weights: Float[Array, " n"]
    samples: Complex[Array, "channels n"]
    m: Float[Array, ""]
    sizes: Float[Array, " channels"]  # what each channel was divided by
    order: Int[Array, " n"]  # each sample's index in the `Sampling`
    origin: Int[Array, " n"]  # and among the caller's, which a mirror image shares
    shifts: Complex[Array, "n lags"]  # the factors that move a signal back by each of `LAGS`
    leakage: Float[Array, "n window"]  # what a wave at each sample's frequency gives at its `NEIGHBOURS`
    mirror: Int[Array, " n"]  # the first sample from half a cycle below -λ
    lattice: Bool[Array, ""]  # the frequencies lie on a grid of spacing 1
    too_wide: Bool[Array, ""]  # the domain is, for the gaps between the frequencies

    def __init__(self, sampling: Sampling, samples: Complex[Array, "channels n"]):
        kept = sampling.weights > 0
        order = jnp.argsort(jnp.where(kept, jax.lax.stop_gradient(sampling.frequencies), jnp.inf))
        self.frequencies, self.weights = sampling.frequencies[order], sampling.weights[order]
        self.m, self.order, self.origin = sampling.m, order, order % len(sampling.scale)
        self.lattice = abs((self.high * turn(self.frequencies)).sum()) >= (
            1 - epsilon(self.m) ** 0.4
        ) * self.high.sum(dtype=self.m.dtype)
        self.too_wide = sampling.status & Status.WIDE_GAPS.value != 0
        lags, fixed = jnp.asarray(LAGS, self.m.dtype), jax.lax.stop_gradient(self.frequencies)
        self.leakage = jnp.sinc(around(fixed, NEIGHBOURS) - fixed[:, None])
        mirror = jnp.searchsorted(jnp.where(self.kept, fixed, jnp.inf), -fixed - 0.5)
        self.mirror = jnp.minimum(mirror, len(fixed) - 1)
        self.shifts = stored(quick_turn(jnp.outer(jax.lax.stop_gradient(self.relative), lags)))
        self.sizes = _sizes(*jax.lax.stop_gradient((sampling, samples)))
        self.samples = safe_divide(samples[:, order], self.sizes[:, None])

    @property
    def kept(self) -> Bool[Array, " n"]:
        """Which samples count."""
        return self.weights > 0

    @property
    def count(self) -> Float[Array, ""]:
        """How many do."""
        return self.kept.sum(dtype=self.m.dtype)

    @property
    def high(self) -> Bool[Array, " n"]:
        """The samples of which an expansion in 1/λ says something."""
        return self.kept & (abs(self.frequencies) > jnp.where(self.m > _FEW_CYCLES, _LOWEST, _LOWEST_OF_FEW))

    @property
    def relative(self) -> Float[Array, " n"]:
        """ν = λ/m."""
        return self.frequencies / self.m

    def powers(self, residual: Complex[Array, "channels n"]) -> Float[Array, " n"]:
        """The weighted power of each sample, as a mean over the channels."""
        return self.weights * power(residual).mean(axis=0)

    def as_given(self, factors: Shaped[Array, " n"], sampling: Sampling) -> Float[Array, " given"]:
        """Factors of at most 1, for the caller's samples. Of a sample and its mirror image, the less."""
        return (
            jnp.ones(len(sampling.scale), self.m.dtype)
            .at[self.origin]
            .min(jnp.where(self.kept, factors, 1).astype(self.m.dtype))
        )


def around(values: Shaped[Array, "*batch n"], reach: int) -> Shaped[Array, "*batch n window"]:
    """Each entry with `reach` neighbours on either side, and zeros beyond the ends."""
    index = jnp.arange(values.shape[-1])[:, None] + jnp.arange(2 * reach + 1)[None, :]
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)])[..., index]


def _sizes(sampling: Sampling, samples: Complex[Array, "channels n"]) -> Float[Array, " channels"]:
    """The largest sample. Channels are first made equally loud in the upper half of the band."""
    peak = abs(samples).max()
    if len(samples) == 1:
        return peak[None]
    upper = sampling.weights * (abs(sampling.frequencies) >= sampling.m / 2)
    loudness = power(safe_divide(samples, peak)) @ upper + epsilon(peak) ** 2
    shares = jnp.sqrt(rounded(loudness / loudness.max()))
    return shares * abs(samples / shares[:, None]).max()
