"""The checked frequencies and weights, on the unit domain [-½, ½].

Every stage works on this domain. Centring it makes the frame's matrix real. A *cell* is 1/m,
where m is the highest frequency in cycles per domain.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from .._base.numerics import turn
from .._base.status import Status, flag


class Sampling(eqx.Module):
    """Where the spectrum was sampled, and how much each sample counts.

    A real signal has f̂(-λ) = conj f̂(λ), so with `real` each sample is followed by its mirror
    image, and no later stage needs to know.
    """

    frequencies: Float[Array, " n"]
    weights: Float[Array, " n"]  # mean 1 over the samples that are kept
    scale: Complex[Array, " given"]  # from the caller's samples to ours; 0 where dropped
    unit_weight: Float[Array, ""]  # the caller's weight that became 1
    centre: Float[Array, ""]
    length: Float[Array, ""]
    m: Float[Array, ""]
    status: Int[Array, ""]
    real: bool = eqx.field(static=True)

    def __init__(
        self,
        frequencies: Float[ArrayLike, " given"],
        weights: Float[ArrayLike, " given"],
        domain: Float[ArrayLike, " 2"],
        real: bool,
    ):
        frequencies, weights, domain = jnp.asarray(frequencies), jnp.asarray(weights), jnp.asarray(domain)
        bad_domain = ~(jnp.isfinite(domain).all() & (domain[0] < domain[1]))
        bad_weights = ~(jnp.isfinite(weights).all() & (weights >= 0).all() & (weights > 0).any())
        domain = jnp.where(bad_domain, jnp.arange(2, dtype=domain.dtype), domain)
        weights = jnp.where(bad_weights, 1, weights)
        kept, finite = weights > 0, jnp.isfinite(frequencies)
        frequencies = jnp.where(kept & finite, frequencies, 0)

        self.real = real
        self.centre, self.length = domain.mean(), domain[1] - domain[0]
        self.scale = jnp.where(kept, turn(frequencies * self.centre) / self.length, 0)
        self.unit_weight = weights.sum() / kept.sum(dtype=weights.dtype)
        frequencies, weights = frequencies * self.length, weights / self.unit_weight
        self.frequencies = jnp.concatenate([frequencies, -frequencies]) if real else frequencies
        self.weights = jnp.tile(weights, 2) if real else weights
        # Rounding up from just under ½ keeps half-integer frequencies away from the step. A few
        # far outliers do not make a higher resolution, hence the cap.
        highest = abs(frequencies).max()
        self.m = jnp.clip(jnp.floor(highest + 0.501), 1, self.count)
        self.status = (
            flag(Status.BAD_DOMAIN, bad_domain)
            | flag(Status.BAD_WEIGHTS, bad_weights)
            | flag(Status.BAD_FREQUENCIES, (kept & ~finite).any())
            | flag(Status.WIDE_GAPS, self._uncovered_share() > 0.45)
            | flag(Status.NARROW_BAND, (highest < 0.9) & (kept.sum() > 4))
        )

    @property
    def count(self) -> Float[Array, ""]:
        """The number of samples that are kept, mirror images included."""
        return (self.weights > 0).sum(dtype=self.weights.dtype)

    @property
    def kept(self) -> Bool[Array, " given"]:
        """Which of the caller's samples count."""
        return self.scale != 0

    @property
    def reach(self) -> Float[Array, ""]:
        """The highest mode that so many samples, up to such a frequency, could determine."""
        return jnp.minimum(self.m, self.count // 2)

    def to_unit(self, samples: Complex[Array, "*batch given"]) -> Complex[Array, "*batch n"]:
        """The samples of the same signal moved to the unit domain."""
        scale = jnp.broadcast_to(self.scale, samples.shape)
        samples = jnp.where(scale == 0, 0, samples) * scale
        return jnp.concatenate([samples, samples.conj()], axis=-1) if self.real else samples

    def check(
        self, samples: Complex[Array, "*batch given"]
    ) -> tuple[Complex[Array, "*batch n"], Int[Array, "*batch"]]:
        """`to_unit` with non-finite samples set to 0, and the status of each signal."""
        finite = jnp.isfinite(samples)
        bad = (~finite & jnp.broadcast_to(self.kept, samples.shape)).any(axis=-1)
        return self.to_unit(jnp.where(finite, samples, 0)), flag(Status.BAD_SAMPLES, bad)

    def position(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Where the caller's x lies on the unit domain."""
        return jnp.clip((x - self.centre) / self.length, -1, 1)

    def _uncovered_share(self) -> Float[Array, ""]:
        """How much of the lowest eight cycles lies further than ¾ from every sample.

        Only low frequencies are judged: sound patterns, such as log sampling, thin out above.
        """
        probes = jnp.linspace(-1, 1, 65, dtype=self.m.dtype) * jnp.minimum(abs(self.frequencies).max(), 8)
        kept = jnp.where(self.weights > 0, self.frequencies, jnp.inf)
        gap = abs(probes[:, None] - kept[None, :]).min(axis=1)
        # One-sided spectra are judged on the side that they have.
        return jnp.minimum((gap[:33] > 0.75).mean(), (gap[32:] > 0.75).mean())
