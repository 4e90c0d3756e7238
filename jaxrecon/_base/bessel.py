"""Spherical Bessel functions: the Fourier transforms of the Legendre polynomials."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .loops import recurrence


def sinc(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """sin(angle)/angle. The derivatives of `jnp.sinc` are wrong near zero; these are not."""
    return spherical_bessel(0, angle)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def spherical_bessel(order: int, z: Float[Array, "*shape"]) -> Float[Array, "orders *shape"]:
    """j₀(z), …, j_order(z), accurate for every real z.

    The upward recurrence is stable only while k ≤ |z|. Above that, j_k comes from the ratio
    j_k/j_{k-1}, a continued fraction that is summed downwards and has no poles there.
    """
    divisor = jnp.where(z == 0, 1, z)
    first = jnp.where(z == 0, 1, jnp.sin(z) / divisor)
    if order == 0:
        return first[None]

    def down(ratio: Array, k: Array) -> tuple[Array, Array]:
        ratio = jnp.where(k > abs(z), z / (2 * k + 1 - z * ratio), 0)
        return ratio, ratio

    def up(pair: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (before, last), (k, ratio) = pair, step
        value = jnp.where(k > abs(z), ratio * last, (2 * k - 1) * last / divisor - before)
        return (last, value), value

    # The fraction converges over a number of terms that grows like the cube root of the order.
    k = jnp.arange(1, order + 8 + int(6 * order ** (1 / 3)), dtype=z.dtype)
    tail, _ = recurrence(lambda r, k: (down(r, k)[0], None), jnp.zeros_like(z), k[order:], reverse=True)
    _, ratios = recurrence(down, tail, k[:order], reverse=True)
    _, rest = recurrence(up, (jnp.cos(z) / divisor, first), (k[:order], ratios))
    return jnp.concatenate([first[None], rest])


@spherical_bessel.defjvp
def _spherical_bessel_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # (2k + 1) j_k' = k j_{k-1} - (k + 1) j_{k+1} holds at z = 0 too, and can be applied again.
    (z,), (dz,) = primals, tangents
    j = spherical_bessel(order + 1, z)
    k = jnp.arange(order + 1, dtype=z.dtype).reshape(-1, *[1] * z.ndim)
    slope = (k * jnp.roll(j, 1, axis=0)[:-1] - (k + 1) * j[1:]) / (2 * k + 1)
    return j[:-1], slope * dz[None]
