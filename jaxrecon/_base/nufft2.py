"""Non-uniform FFTs in two dimensions: the kernel of `nufft.py` along each axis."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .batching import block_rows, in_blocks
from .nufft import grid_size, sharpening, stencil, tap_count
from .numerics import epsilon

_FINEST = 1e-9  # no image is that exact, and the cost grows as the square of the digits
_LOST = 10  # rounding units that the sums lose in any case


@jax.custom_jvp
def to_points(cycles: Float[Array, "p 2"], series: Complex[Array, "c k0 k1"]) -> Complex[Array, "c p"]:
    """Σ_l series[l] exp(-2πi l·cycles), with l from -(k // 2) along each axis."""
    taps, sizes = _taps(cycles), series.shape[1:]
    values = series * _sharpening(sizes, taps, cycles)
    for axis, size in enumerate(sizes, 1):
        padding = [(0, (grid_size(size, taps) - size) * (other == axis)) for other in range(3)]
        values = jnp.fft.fft(jnp.roll(jnp.pad(values, padding), -(size // 2), axis), axis=axis)
    table = values.reshape(len(values), -1).T

    def read(block: Float[Array, "b 2"]) -> Complex[Array, "b c"]:
        index, weights = _stencil(block, values.shape[1:], taps)
        return (table[index] * weights[..., None]).sum(axis=1)

    return in_blocks(jax.checkpoint(read), cycles, block_rows(taps**2 * len(series))).T


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def to_grid(
    cycles: Float[Array, "p 2"], values: Complex[Array, "c p"], sizes: tuple[int, int]
) -> Complex[Array, "c k0 k1"]:
    """Σ_j values[j] exp(2πi l·cycles[j]): the adjoint of `to_points`."""
    taps, channels = _taps(cycles), len(values)
    grids = tuple(grid_size(size, taps) for size in sizes)
    count = -(-len(cycles) // block_rows(taps**2 * channels))
    blocks = (
        jnp.pad(rows, [(0, -len(rows) % count), (0, 0)]).reshape(count, -1, rows.shape[1])
        for rows in (cycles, values.T)
    )

    @jax.checkpoint
    def spread(table: Complex[Array, "cells c"], block: tuple[Array, ...]) -> tuple[Array, None]:
        index, weights = _stencil(block[0], grids, taps)
        return table.at[index].add(weights[..., None] * block[1][:, None], mode="promise_in_bounds"), None

    table, _ = jax.lax.scan(
        spread, jnp.zeros_like(values, shape=(grids[0] * grids[1], channels)), tuple(blocks)
    )
    series = table.T.reshape(channels, *grids)
    for axis in (2, 1):
        series = jnp.roll(jnp.fft.ifft(series, axis=axis, norm="forward"), sizes[axis - 1] // 2, axis)
        series = jax.lax.slice_in_dim(series, 0, sizes[axis - 1], axis=axis)
    return series * _sharpening(sizes, taps, cycles)


def _taps(cycles: Array) -> int:
    return tap_count(max(_FINEST, _LOST * epsilon(cycles)))


def _stencil(cycles: Float[Array, "p 2"], grids: tuple[int, ...], taps: int) -> tuple[Array, Array]:
    (rows, down), (columns, across) = (stencil(cycles[:, axis], grids[axis], taps) for axis in range(2))
    index, weights = grids[1] * rows[:, :, None] + columns[:, None, :], down[:, :, None] * across[:, None, :]
    return index.reshape(len(cycles), -1), weights.reshape(len(cycles), -1)


def _sharpening(sizes: tuple[int, ...], taps: int, like: Array) -> Float[Array, "1 k0 k1"]:
    down, across = (jnp.asarray(sharpening(size, grid_size(size, taps), taps), like.dtype) for size in sizes)
    return jnp.outer(down, across)[None]


def _rates(sizes: tuple[int, ...], like: Array) -> list[Complex[Array, "1 #k0 #k1"]]:
    down, across = (2j * np.pi * (jnp.arange(size, dtype=like.dtype) - size // 2) for size in sizes)
    return [down[None, :, None], across[None, None, :]]


def _to_points_slope(d_cycles: Array, _: Array, cycles: Array, series: Array) -> Array:
    down, across = (to_points(cycles, rate * series) for rate in _rates(series.shape[1:], cycles))
    return -down * d_cycles[None, :, 0] - across * d_cycles[None, :, 1]


to_points.defjvps(_to_points_slope, lambda d_series, _, cycles, series: to_points(cycles, d_series))


@to_grid.defjvp
def _to_grid_jvp(
    sizes: tuple[int, int], primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (cycles, values), (d_cycles, d_values) = primals, tangents
    changes = jnp.concatenate([d_values, values * d_cycles[None, :, 0], values * d_cycles[None, :, 1]])
    direct, down, across = jnp.split(to_grid(cycles, changes, sizes), 3)
    rates = _rates(sizes, cycles)
    return to_grid(cycles, values, sizes), direct + rates[0] * down + rates[1] * across
