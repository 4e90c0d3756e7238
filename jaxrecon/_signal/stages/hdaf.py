"""The Hermite distributed approximating functional (HDAF): a filter, and its mollifier.

Both are defined in the paper's section 2; the mollifier is its equation 2.1.

The filter of order p is σ = exp(-z) Σ_{l≤p} zˡ/l!, the distribution function of a Poisson
variable with mean z = (γw)²/2. `gammaincc` is the same function, but it is a hundred times
slower and lacks second derivatives.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from ..._base.batching import largest_in_batch
from ..._base.errors import InputError
from ..._base.numerics import smoothstep

_BLOCK = 16


def hdaf(
    w: Float[ArrayLike, "..."], order: Float[ArrayLike, "..."], gamma: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """The HDAF filter σ(w) = exp(-z) Σ_{l ≤ order} zˡ/l!, with z = (γw)²/2.

    Args:
        w: frequency as a fraction of m, the highest one sampled.
        order: p. A fractional order blends its two neighbours smoothly.
        gamma: γ. The filter is near 1 for |w| below √(2p)/γ, and near 0 above.

    >>> round(float(hdaf(1.0, 1, 2.0)), 4)  # 3 exp(-2)
    0.406
    """
    w, order, gamma = jnp.broadcast_arrays(w, order, gamma)
    z = (gamma * w) ** 2 / 2
    return transfer(order.astype(z.dtype), z)


def mollifier(x: Float[ArrayLike, "..."], order: int, gamma: Float[ArrayLike, ""]) -> Float[Array, "..."]:
    """The kernel whose Fourier transform is `hdaf`: ρ(x) = ∫ σ(w) exp(2πiwx) dw, with x in cells.

    The paper's sum of Hermite polynomials is a Laguerre polynomial:
    ρ(x) = √(2π)/γ · exp(-s) L_p^(½)(s), with s = 2(πx/γ)².

    >>> round(float(mollifier(0.0, 0, 1.0)) ** 2, 4)  # 2π
    6.2832
    """
    if not isinstance(order, int | np.integer) or order < 0:
        raise InputError(f"`order` is {order!r}: give a whole number that is not negative.")
    s = 2 * (np.pi * jnp.asarray(x) / gamma) ** 2

    def step(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        before, last = pair
        return last, ((2 * k + 1.5 - s) * last - (k + 0.5) * before) / (k + 1)

    return (2 * np.pi) ** 0.5 / gamma * jax.lax.fori_loop(0, order, step, (jnp.zeros_like(s), jnp.exp(-s)))[1]


def transfer(order: Float[Array, "..."], z: Float[Array, "..."]) -> Float[Array, "..."]:
    """σ at z. Past a whole order the next term fades in, so σ is twice differentiable in both."""
    whole = jnp.floor(order)
    return _distribution(whole, z) + smoothstep(order - whole) * _probability(whole + 1, z)


# Both derivatives below are again Poisson probabilities, so they hold to any order, at z = 0 too.


@jax.custom_jvp
def _probability(k: Float[Array, "..."], z: Float[Array, "..."]) -> Float[Array, "..."]:
    """exp(-z) zᵏ/k! for a whole number k, and 0 for a negative one."""
    logarithm = jnp.where(k > 0, k * jnp.log(z), 0) - z - gammaln(jnp.maximum(k, 0) + 1)
    return jnp.where(k < 0, 0, jnp.exp(logarithm))


@_probability.defjvp
def _probability_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    k, z = primals
    value = _probability(k, z)
    return value, (_probability(k - 1, z) - value) * tangents[1]


@jax.custom_jvp
def _distribution(k: Float[Array, "..."], z: Float[Array, "..."]) -> Float[Array, "..."]:
    """The sum of `_probability` up to k.

    Each block of terms starts afresh from logarithms, so nothing overflows at any order.
    """

    def add_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        start, total = state
        horner, orders = jnp.zeros_like(total), start + jnp.arange(_BLOCK, dtype=start.dtype)
        inverses = 1 / (orders + 1)  # all at once, or each would be a kernel of its own
        for i in reversed(range(_BLOCK)):
            horner = jnp.where(orders[i] <= k, 1 + horner * (bounded * inverses[i]), 0)
        return start + _BLOCK, total + _probability(start, bounded) * horner

    # Beyond this bound on z the sum is far below rounding, and 0 times infinity must not arise.
    bounded = jnp.minimum(z, 2 * k + 1.2 * -np.log(jnp.finfo(z.dtype).tiny))
    # Orders far above z add nothing, so a huge one costs no time.
    last = largest_in_batch(jnp.nan_to_num(jnp.minimum(k, 2 * z + 60).max()))
    zero = jnp.zeros_like(k * z)
    return jax.lax.while_loop(lambda state: state[0] <= last, add_block, (jnp.zeros_like(last), zero))[1]


@_distribution.defjvp
def _distribution_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _distribution(*primals), -_probability(*primals) * tangents[1]
