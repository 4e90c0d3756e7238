"""Small numerical tools that every stage uses."""

from collections.abc import Callable

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .tracing import on_cpu

_SQUARINGS = 5  # of a matrix, which leave its first eigenvector
_SERIES_ORDER = 16  # (π/4)¹⁸/18! is below rounding


def epsilon(like: Inexact[Array, "..."]) -> float:
    """The rounding unit of an array's precision."""
    return float(jnp.finfo(like.dtype).eps)


def power(z: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|z|², differentiable at zero, unlike `abs`."""
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def safe_sqrt(v: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with derivative 0 instead of infinity at zero."""
    return jnp.where(v > 0, jnp.sqrt(jnp.where(v > 0, v, 1)), 0)


def safe_divide(a: Inexact[ArrayLike, "..."], b: Float[Array, "..."]) -> Inexact[Array, "..."]:
    """a / b for positive b, and 0 where b vanishes."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 0)


def phase_of(z: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """z/|z|, and 1 where z is too small to have a phase."""
    z = jnp.where(power(z) > jnp.finfo(z.dtype).tiny ** 0.5, z, 1)
    return rescaled(z, jax.lax.rsqrt(power(z)))


def turn(cycles: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2πi cycles), with whole turns removed first to keep the digits."""
    angle = 2 * np.pi * (cycles - jnp.round(cycles))
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


@jax.jit
def quick_turn(cycles: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """`turn` by Taylor's series over an eighth of a turn, in a third of the time that a CPU's sines take.

    XLA thinks that cheap, and would repeat it for each use: keep the result with `stored`.
    """
    quarters = jnp.round(4 * cycles)
    angle = 2 * np.pi * (cycles - quarters / 4)
    cosine, sine, square = jnp.ones_like(angle), jnp.ones_like(angle), angle**2
    for order in range(_SERIES_ORDER, 0, -2):
        cosine = 1 - square * (1 / (order * (order - 1))) * cosine
        sine = 1 - square * (1 / (order * (order + 1))) * sine
    sine *= angle
    halves = jnp.floor(quarters / 2)
    odd, sign = quarters != 2 * halves, 1 - 2 * (halves - 2 * jnp.floor(halves / 2))
    return jax.lax.complex(sign * jnp.where(odd, -sine, cosine), sign * jnp.where(odd, cosine, sine))


def rounded(values: Float[Array, "*shape"], steps: int = 1) -> Float[Array, "*shape"]:
    """Positive values, rounded to so many steps per factor of 2.

    That makes iterations end, and makes what is chosen locally constant in the samples, so that
    derivatives taken with the choice held fixed are the true ones.
    """
    return jnp.exp2(jnp.round(steps * jnp.log2(values)) / steps)


def smoothstep(t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Rise from 0 at t ≤ 0 to 1 at t ≥ 1, with two continuous derivatives."""
    t = jnp.clip(t, 0, 1)
    return t**3 * (10 + t * (6 * t - 15))


def softmin(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """(a⁻⁸ + b⁻⁸)^(-1/8): a smooth minimum of non-negative numbers, at most 9% too low."""
    share = safe_divide(a, a + b)
    return share * b / (share**8 + (1 - share) ** 8) ** 0.125


def scale_rows(rows: Inexact[Array, "*batch n"], factors: Inexact[Array, " n"]) -> Inexact[Array, "*batch n"]:
    """Multiply along the last axis, also where the caller forbids implicit rank promotion."""
    return rows * jnp.broadcast_to(factors, rows.shape)


def rescaled(z: Inexact[Array, "..."], factor: Float[ArrayLike, "..."]) -> Inexact[Array, "..."]:
    """z · factor. XLA would make the factor complex, at three times the work."""
    return jax.lax.complex(z.real * factor, z.imag * factor) if jnp.iscomplexobj(z) else z * factor


def times_real(z: Inexact[Array, "*batch n"], matrix: Float[Array, "n k"]) -> Inexact[Array, "*batch k"]:
    """z @ matrix, at half the cost of promoting a real matrix to a complex one."""
    return on_parts(lambda parts: parts @ matrix, z)


def times(z: Inexact[Array, "*batch n"], matrix: Inexact[Array, "n k"]) -> Inexact[Array, "*batch k"]:
    """z @ matrix. XLA's complex products take a CPU nearly twice as long as the same in real ones."""
    if not jnp.iscomplexobj(matrix) or not on_cpu():
        return z @ matrix
    return times_real(z, matrix.real) + 1j * times_real(z, matrix.imag)


def gram(rows: Complex[Array, "k n"], weights: Float[Array, " n"]) -> Complex[Array, "k k"]:
    """conj(rows) · weights · rowsᵀ. One part is symmetric and the other skew, so their sum gives both."""
    weighted = jnp.concatenate([rows.real * weights[None], rows.imag * weights[None]], axis=1)
    both = weighted @ jnp.concatenate([rows.real + rows.imag, rows.imag - rows.real], axis=1).T
    return jax.lax.complex(both + both.T, both - both.T) / 2


def principal_mix(covariance: Complex[Array, "k k"]) -> Complex[Array, " k"]:
    """The weights, of norm 1, with which k rows add up to the most power. Or nearly, if two mixes tie."""
    for _ in range(_SQUARINGS):
        covariance = safe_divide(covariance, covariance.trace().real)
        covariance @= covariance
    mix = covariance[power(covariance).sum(axis=1).argmax()]
    return safe_divide(mix, jnp.sqrt(power(mix).sum()))


def leverage(rows: Complex[Array, "k n"], root: Complex[Array, "k j"]) -> Float[Array, " n"]:
    """The variance of Σ c_k rows[k], where the c have the covariance root · rootᴴ. All in real numbers."""
    real, imaginary = root.real.T, root.imag.T  # a CPU is half as fast if it transposes within the product
    mixing = jnp.block([[real, -imaginary], [imaginary, real]])
    return column_sums((mixing @ jnp.concatenate([rows.real, rows.imag])) ** 2)


def column_sums(table: Float[Array, "k n"]) -> Float[Array, " n"]:
    """As a product, which takes a CPU a fifth as long as XLA's sum."""
    return jnp.ones(len(table), table.dtype) @ table


def on_parts(linear: Callable[[Array], Array], z: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """Apply a real linear map of the last axis to the real and imaginary parts at once."""
    if not jnp.iscomplexobj(z):
        return linear(z)
    parts = linear(jnp.stack([z.real, z.imag]))
    return jax.lax.complex(parts[0], parts[1])
