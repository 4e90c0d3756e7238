"""What the samples say about one set of nodes: the gain of every move that the search could make.

New edges show in a matched filter on the whitened residual, which is a concentration factor
(Gelb and Tadmor) adapted to the data. One test judges nodes and their terms alike: is the gain in
the fit more than noise would give by chance?
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from .._base import nufft
from .._base.numerics import power, safe_divide, times_real, turn
from .jumps import BLUR, JUMP, KINK, SHIFT, JumpFit
from .spectrum import chance_level

_FALSE_EDGE = 1e-3  # the chance that noise alone yields an edge anywhere
_FALSE_TERM = 1e-2  # the chance that it yields one more term at a node
TWIN_LAGS = (-1.0, -0.8, -0.6, -0.4, 0.4, 0.6, 0.8, 1.0)  # where a node's twin is looked for, in cells


def scan_grid(samples: int, like: Float[Array, "..."]) -> Float[Array, " grid"]:
    """Where new edges are looked for: about six places per cell."""
    size = 3 * samples + 32
    return (jnp.arange(size, dtype=like.dtype) - size // 2) / size


class Evidence(eqx.Module):
    """Gains are drops in the squared, whitened residual, summed over the channels."""

    theta: Float[Array, " nodes"]  # the Gauss-Newton step
    residual: Complex[Array, "channels n"]  # after that step
    freedom: Float[Array, " n"]  # the share of each sample's noise that is left in it
    terms: Float[Array, "nodes terms"]  # the loss without a chosen term, or the gain with another
    twins: Float[Array, "nodes lags"]  # the gain of a jump close beside a node
    scan: Float[Array, "3 grid"]  # the gain of u⁰, u and u² at each place
    noise: Float[Array, ""]  # the usual gain of a term that is not there
    term_level: Float[Array, ""]
    jump_level: Float[Array, ""]
    edge_level: Float[Array, ""]  # for a jump and a kink together

    def __init__(
        self,
        fit: JumpFit,
        frequencies: Float[Array, " n"],
        m: Float[Array, ""],
        orders: Int[Array, " nodes"],
        jump: Bool[Array, " nodes"],
        kink: Bool[Array, " nodes"],
        rounding: Float[Array, " n"],
    ):
        """`rounding` is the whitened variance below which nothing is believed."""
        values, channels = fit.terms.values, len(fit.residual)
        self.theta, self.residual = fit.step(jump, kink)
        # A node's terms are orthonormal, so their squares are leverages.
        uses = fit.chosen.sum(axis=0).astype(m.dtype).at[SHIFT].set((jump | kink).sum() / 2)
        self.freedom = (values[SHIFT] > 0) * jnp.maximum(1 - uses @ values**2, 0.3)

        local = self.residual[:, None, :] * fit.phases.conj()[None]
        scores = power(times_real(local, values.T)).sum(axis=0)
        self.terms = jnp.where(fit.chosen, power(fit.coefficients).sum(axis=0) / fit.variances, scores)
        # So close to a node, most of a new jump is fitted already: only the rest of it counts.
        beside = values[JUMP][None] * turn(jnp.outer(jnp.array(TWIN_LAGS, m.dtype) / m, frequencies))
        fitted = fit.chosen.astype(m.dtype) @ power(times_real(beside, values.T)).T
        self.twins = power(local @ beside.T).sum(axis=0) / jnp.maximum(1 - fitted, 0.02)

        size = len(scan_grid(len(frequencies), m))
        z = nufft.to_grid(-frequencies / size, values[: KINK + 1, None] * self.residual[None], size, 1e-3)
        self.scan = power(z).sum(axis=1)
        usual = _usual_gain(z[:KINK, :, ::3]) / jnp.maximum(self.freedom @ values[SHIFT] ** 2, 0.1)
        self.noise = jnp.maximum(usual, rounding @ values[JUMP] ** 2)

        # With few samples to spare the noise is uncertain too, and the levels follow Student's law.
        spare = 0.7 * channels * jnp.maximum(self.freedom.sum(), 2)

        def level(terms: int, probability: float) -> Array:
            return self.noise * spare * jnp.expm1(chance_level(terms * channels, probability) / spare)

        # What the last term explains, the missing ones may leave behind: no edge is that weak.
        truncation = jnp.where(orders == len(values) - 2, self.terms[:, BLUR - 1], 0).max()
        self.jump_level, self.edge_level = (
            level(k, _FALSE_EDGE / len(frequencies)) + truncation for k in (1, 2)
        )
        self.term_level = level(1, _FALSE_TERM)

    def merit(self, jump: Float[Array, "*shape"], kink: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Above 1 where these gains show an edge."""
        return jnp.maximum(jump / self.jump_level, (jump + kink) / self.edge_level)

    @property
    def strength(self) -> Float[Array, " nodes"]:
        """The merit of each node."""
        return self.merit(self.terms[:, JUMP], self.terms[:, KINK])


def _usual_gain(z: Complex[Array, "filters channels grid"]) -> Float[Array, ""]:
    """The scale of the tail of Σ|z|², from medians, which ignore the edges still to be found.

    For the residual of a real signal z has one degree of freedom, not two: a lower median and a
    longer tail.
    """
    improper = abs(safe_divide(z**2, power(z)).mean(axis=-1)).mean(axis=-1)
    medians = jnp.median(power(z).sum(axis=1), axis=1)
    return (medians * (1 + improper) / (z.shape[1] - 0.31 - 0.24 * improper)).max()
