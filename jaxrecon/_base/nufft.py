"""Non-uniform FFTs in one dimension, by the kernel of Barnett, Magland and af Klinteberg (FINUFFT).

No library serves: jax-finufft fails under `vmap`, and nufftax 0.6 is wrong by the size of the signal
at some points that fall on its grid, for the reason given in `stencil`.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .numerics import epsilon, rescaled, scale_rows
from .tracing import stored

_OVERSAMPLING = 2
_SHAPE = 2.3  # the kernel's steepness per tap, which is best for that oversampling
_MOST_TAPS = 16  # each gains a digit, and float64 has no more


@jax.custom_jvp
def to_points(cycles: Float[Array, " p"], series: Complex[Array, "*batch k"]) -> Complex[Array, "*batch p"]:
    """Σ_l series[l] exp(2πi l cycles), for l = -(k // 2), …, (k - 1) // 2."""
    size, taps = series.shape[-1], tap_count(epsilon(cycles))
    grid = grid_size(size, taps)
    sharpened = scale_rows(series, jnp.asarray(sharpening(size, grid, taps), cycles.dtype))
    padded = jnp.pad(sharpened, [(0, 0)] * (series.ndim - 1) + [(0, grid - size)])
    values = jnp.fft.ifft(jnp.roll(padded, -(size // 2), axis=-1), norm="forward")
    index, weights = stencil(cycles, grid, taps)
    near = values[..., index]
    return (near * jnp.broadcast_to(weights, near.shape)).sum(axis=-1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def to_grid(
    cycles: Float[Array, " p"], values: Complex[Array, "*batch p"], size: int, tolerance: float = 0.0
) -> Complex[Array, "*batch size"]:
    """Σ_j values[j] exp(-2πi l cycles[j]): the adjoint of `to_points`."""
    taps = tap_count(max(tolerance, epsilon(cycles)))
    grid = grid_size(size, taps)
    index, weights = stencil(cycles, grid, taps)
    weights = jnp.broadcast_to(weights.astype(values.real.dtype), (*values.shape, taps))
    empty = jnp.zeros_like(values, shape=(*values.shape[:-1], grid))
    modes = jnp.fft.fft(empty.at[..., index].add(rescaled(values[..., None], weights)))
    series = jnp.concatenate([modes[..., grid - size // 2 :], modes[..., : size - size // 2]], axis=-1)
    factors = jnp.asarray(sharpening(size, grid, taps), values.real.dtype)
    return rescaled(series, jnp.broadcast_to(factors, series.shape))


def fast_size(least: float, threes: int = 3) -> int:
    """The smallest even 2ᵃ3ᵇ5ᶜ, with few threes and fives, that is at least `least`."""
    odd = [3**b * 5**c for b in range(threes + 1) for c in range(3)]
    return min(k << max(1, math.ceil(math.log2(least / k))) for k in odd)


def tap_count(tolerance: float) -> int:
    return min(math.ceil(-math.log10(tolerance)) + 1, _MOST_TAPS)


def grid_size(size: int, taps: int) -> int:
    return fast_size(_OVERSAMPLING * max(size, taps))


def stencil(
    cycles: Float[Array, " p"], grid: int, taps: int
) -> tuple[Int[Array, "p taps"], Float[Array, "p taps"]]:
    """The grid points around each point, and the kernel's value at each."""
    # XLA may work an expression out once for the indices and again, rounded differently, for the
    # weights. A point on the grid then gets its neighbour's weights, unless its place is stored first.
    start = stored((cycles - jnp.round(cycles)) * grid)
    cell = jnp.floor(start) if taps % 2 == 0 else jnp.round(start)
    steps = jnp.arange(taps) - (taps - 1) // 2
    z = (steps.astype(start.dtype)[None, :] - (start - cell)[:, None]) * (2 / taps)
    weights = jnp.exp(_SHAPE * taps * (jnp.sqrt(jnp.maximum(1 - z**2, 0)) - 1))
    return (cell.astype(jnp.int32)[:, None] + steps.astype(jnp.int32)[None, :]) % grid, weights


@functools.lru_cache(maxsize=16)
def sharpening(size: int, grid: int, taps: int) -> Float[np.ndarray, " size"]:
    """One over the kernel's Fourier transform, at each mode."""
    nodes, weights = np.polynomial.legendre.leggauss(4 * taps)
    kernel = weights * np.exp(_SHAPE * taps * (np.sqrt(1 - nodes**2) - 1))
    angles = np.pi * taps / grid * (np.arange(size) - size // 2)
    half = zip(nodes[2 * taps :], kernel[2 * taps :], strict=True)  # the kernel is even
    return 1 / (taps * sum((height * np.cos(angles * node) for node, height in half), np.zeros(size)))


def _to_points_slope(d_cycles: Array, _: Array, cycles: Array, series: Array) -> Array:
    return scale_rows(to_points(cycles, scale_rows(series, _rates(series.shape[-1], cycles))), d_cycles)


to_points.defjvps(_to_points_slope, lambda d_series, _, cycles, series: to_points(cycles, d_series))


@to_grid.defjvp
def _to_grid_jvp(
    size: int, tolerance: float, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (cycles, values), (d_cycles, d_values) = primals, tangents
    series, direct, moved = (
        to_grid(cycles, v, size, tolerance) for v in (values, d_values, scale_rows(values, d_cycles))
    )
    return series, direct - scale_rows(moved, _rates(size, cycles))


def _rates(size: int, like: Array) -> Complex[Array, " size"]:
    return 2j * np.pi * (jnp.arange(size, dtype=like.dtype) - size // 2)
