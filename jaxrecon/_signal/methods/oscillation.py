"""Notice oscillation that reaches an edge, where the hybrid's filter smooths it away."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..._base.numerics import power, safe_divide, turn
from ..._base.status import Status, flag
from ..problem.layout import Pieces
from ..problem.sampling import Sampling
from ..stages.omega import mode_numbers

_HARMFUL = 0.01  # of the signal's rms
_ABOVE_NOISE = 40.0  # the polynomials, which rely on the top of the band, pass on noise many times over
_ABOVE_DAMPED_NOISE = 5.0  # under a prior they do not, and so many standard deviations are no chance


class OscillationCheck(eqx.Module):
    """Next to an edge the filter takes away about ν² of a wave of ν = λ/m, so this sums ν² a_l there."""

    probes: Complex[Array, "modes probes"]
    weights: Float[Array, " n"]
    above: Float[Array, " n"]  # the weights of a mean over the samples that the frame does not use
    gain: Float[Array, ""]  # the power of a probe, for white coefficients

    def __init__(
        self, sampling: Sampling, pieces: Pieces, used: Float[Array, " modes"], in_band: Float[Array, " n"]
    ):
        sampling, pieces, in_band = jax.lax.stop_gradient((sampling, pieces, in_band))
        modes = mode_numbers(len(used) // 2, used)
        loss = used * (modes / sampling.m) ** 2
        waves = loss[:, None] * turn(jnp.outer(modes, pieces.breaks))
        # Each sign on its own, so that the wave's phase at the edge does not matter.
        self.probes = jnp.concatenate([waves * (sign * modes > 0)[:, None] for sign in (1, -1)], axis=1)
        unused = (in_band == 0) & (sampling.weights > 0)
        self.weights, self.gain = sampling.weights, loss @ loss / 2
        self.above = safe_divide(sampling.weights * unused, unused.sum(dtype=used.dtype))

    def __call__(
        self,
        samples: Complex[Array, "*batch n"],
        fourier: Complex[Array, "*batch modes"],
        misfit: Complex[Array, "*batch n"],
        damped: bool,
    ) -> Int[Array, "*batch"]:
        """`OSCILLATION` where the remainder's `fourier` coefficients show it, `damped` by a prior or not."""
        size = abs(samples).max(axis=-1, keepdims=True)
        samples, fourier, misfit = (
            jax.lax.stop_gradient(safe_divide(a, size)) for a in (samples, fourier, misfit)
        )
        lost = power(fourier @ self.probes).max(axis=-1)
        noise = self.gain * (power(misfit) @ self.above)
        margin = _ABOVE_DAMPED_NOISE if damped else _ABOVE_NOISE
        harmful = lost > _HARMFUL**2 * (power(samples) @ self.weights)
        return flag(Status.OSCILLATION, harmful & (lost > margin**2 * noise) & self.above.any())
