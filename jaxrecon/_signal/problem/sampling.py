"""The checked frequencies and weights, on the unit domain [-½, ½].

Every stage works on this domain. Centring it makes the frame's matrix real. A *cell* is 1/m,
where m is the highest frequency in cycles per domain.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..._base.numerics import safe_divide, turn
from ..._base.status import Status, flag

_WIDEST_GAP = 1.75  # cycles per domain. At 2, each half of the domain is an alias of the other
_JUDGED = 16  # gaps, from the lowest frequency on: sound patterns, such as log sampling, thin out above
_LOPSIDED = 0.1  # the reach of a band's short side over that of its long one, below which it is one-sided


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
    carrier: Float[Array, ""] | None  # in cycles per domain, if `frequencies` count from there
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
        self.m, self.carrier = _highest(self.frequencies, self.weights), None
        self.status = (
            flag(Status.BAD_DOMAIN, bad_domain)
            | flag(Status.BAD_WEIGHTS, bad_weights)
            | flag(Status.BAD_FREQUENCIES, (kept & ~finite).any())
            | flag(Status.WIDE_GAPS, self._usual_gap() > _WIDEST_GAP)
            | flag(Status.NARROW_BAND, (abs(frequencies).max() < 0.9) & (kept.sum() > 4))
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

    @property
    def gaps(self) -> Int[Array, ""]:
        """`ONE_SIDED` or `HOLE`, if the band lacks what a Fourier series needs."""
        frequencies, kept = self.frequencies, self.weights > 0
        above, below = (jnp.where(kept, side * frequencies, 0).max() for side in (1, -1))
        hole = jnp.where(kept, abs(frequencies), jnp.inf).min() > _WIDEST_GAP
        one_sided = (jnp.minimum(above, below) < _LOPSIDED * jnp.maximum(above, below)) & (self.m > 1)
        return flag(Status.HOLE, hole) | flag(Status.ONE_SIDED, one_sided & ~hole)

    @property
    def one_sided(self) -> Bool[Array, ""]:
        """Whether the band lacks one half."""
        return self.gaps == Status.ONE_SIDED.value

    def adjusted(
        self, trust: Float[ArrayLike, " given"] | None, carrier: Float[ArrayLike, ""] | None
    ) -> Self:
        """With the weights multiplied by `trust`, and the frequencies counted from `carrier`.

        A real signal on a carrier is twice the real part of its band above 0, so the mirror band goes.
        """
        frequencies, weights = self.frequencies, self.weights
        if trust is not None:
            weights = weights * jnp.tile(jnp.asarray(trust, weights.dtype), 1 + self.real)
        if carrier is not None:
            carrier = jnp.asarray(carrier, weights.dtype)
            weights = jnp.where(self.real & (carrier != 0) & (frequencies * carrier < 0), 0, weights)
            frequencies = frequencies - carrier
        mean = safe_divide(weights.sum(), (weights > 0).sum(dtype=weights.dtype))
        frequencies, weights = jnp.where(weights > 0, frequencies, 0), safe_divide(weights, mean)
        return eqx.tree_at(
            lambda s: (s.frequencies, s.weights, s.unit_weight, s.m, s.carrier),
            self,
            (frequencies, weights, self.unit_weight * mean, _highest(frequencies, weights), carrier),
            is_leaf=lambda leaf: leaf is None,
        )

    @property
    def given_weights(self) -> Float[Array, " given"]:
        """The weights as the caller has them."""
        return self.weights[: len(self.scale)] * self.unit_weight

    def wave(self, position: Float[Array, " p"]) -> Complex[Array, " p"]:
        """The factor that puts the signal back on its carrier."""
        carrier = jnp.zeros_like(self.m) if self.carrier is None else self.carrier
        return turn(carrier * position) * jnp.where(self.real & (carrier != 0), 2, 1)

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

    def _usual_gap(self) -> Float[Array, ""]:
        """The median gap between the lowest frequencies, which a hole or two do not move."""
        distance = jnp.where(self.weights > 0, abs(self.frequencies), jnp.inf)
        distance, index = jax.lax.top_k(-distance, min(_JUDGED + 1, len(distance)))
        gaps = jnp.diff(
            jnp.sort(jnp.where(distance > -jnp.inf, self.frequencies[index], jnp.inf)), append=jnp.inf
        )
        there = jnp.isfinite(gaps) & (gaps > 0)
        return jnp.where(there.any(), jnp.sort(jnp.where(there, gaps, jnp.inf))[(there.sum() - 1) // 2], 0)


def _highest(frequencies: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, ""]:
    """m. Rounding up from just under ½ keeps half-integer frequencies away from the step.

    A few far outliers do not make a higher resolution, hence the cap.
    """
    count = (weights > 0).sum(dtype=weights.dtype)
    return jnp.maximum(jnp.minimum(jnp.floor(abs(frequencies).max() + 0.501), count), 1)
