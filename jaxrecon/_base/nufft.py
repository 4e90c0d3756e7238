"""Non-uniform FFTs in any dimension, by gridding with a Kaiser-Bessel window in its sinh form.

No library serves: jax-finufft fails under `vmap`, and nufftax 0.6 is wrong by the size of the signal
at some points that fall on its grid, for the reason given in `_neighbours`.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float, Int

from .axes import along
from .batching import block_rows, in_blocks
from .numerics import epsilon, rescaled, scale_rows

Sizes = tuple[int, ...]
_OVERSAMPLING = 2
_SHAPE = 2.34  # the kernel's steepness per tap, which is best for that oversampling
_LEAST_ROOT = 1e-4  # which stands for 0 at the kernel's end, where a quotient takes its limit
_MOST_TAPS = 16  # each gains a digit, and float64 has no more
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class _Taps(NamedTuple):
    """Points of the fine grid, and the kernel's value at each."""

    cells: Int[Array, "..."]
    weights: Float[Array, "..."]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def to_points(
    cycles: Float[Array, "p d"], series: Complex[Array, "..."], tolerance: float = 0.0
) -> Complex[Array, "*batch p"]:
    """Σ_l series[..., l] exp(-2πi l·cycles), with l from -(size // 2) along each of the last d axes.

    The relative rms error is within `tolerance`; by default that of rounding.
    """
    taps, dimensions = _taps(tolerance, cycles), cycles.shape[1]
    batch, sizes = series.shape[:-dimensions], series.shape[-dimensions:]
    grids, fine = _grids(sizes, taps), _sharpened(series, sizes, taps).reshape(-1, *sizes)
    for axis, (size, grid) in enumerate(zip(sizes, grids, strict=True), 1):
        negative, rest = jnp.split(fine, [size // 2], axis)
        gap = jnp.zeros_like(fine, shape=(*fine.shape[:axis], grid - size, *fine.shape[axis + 1 :]))
        fine = jnp.fft.fft(jnp.concatenate([rest, gap, negative], axis), axis=axis)
    table = _as_rows(fine.reshape(len(fine), -1))

    @jax.checkpoint
    def interpolate(block: Float[Array, "b d"]) -> Float[Array, "b columns"]:
        lines, (index, weights) = _stencil(block, grids, taps)

        def add_line(total: Array, line: _Taps) -> tuple[Array, None]:
            # Tap by tap, XLA reads and sums in one pass. A sum over an axis takes it three times as long.
            near = (table.at[line.cells + index[:, tap]].get(**_IN_BOUNDS) for tap in range(taps))
            sums = sum(rows * weights[:, tap, None] for tap, rows in enumerate(near))
            return total + (line.weights[:, None] * sums).astype(total.dtype), None

        return jax.lax.scan(add_line, jnp.zeros_like(table, shape=(len(block), table.shape[1])), lines)[0]

    # A gradient clears a whole table for each block, so a block reads at least as many entries as it has.
    least = len(table) // taps**dimensions
    rows = in_blocks(interpolate, cycles, max(block_rows(taps * table.shape[1]), least))
    return _from_rows(rows).reshape(*batch, -1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def to_grid(
    cycles: Float[Array, "p d"], values: Complex[Array, "*batch p"], sizes: Sizes, tolerance: float = 0.0
) -> Complex[Array, "..."]:
    """Σ_j values[..., j] exp(2πi l·cycles[j]): the adjoint of `to_points`."""
    taps, rows = _taps(tolerance, cycles), _as_rows(values.reshape(-1, len(cycles)))
    grids = _grids(sizes, taps)

    @jax.checkpoint
    def spread(table: Float[Array, "cells columns"], block: list[Array]) -> tuple[Array, None]:
        lines, (index, weights) = _stencil(block[0], grids, taps)
        along_line = weights[..., None] * block[1][:, None]

        def add_line(table: Array, line: _Taps) -> tuple[Array, None]:
            shares = (line.weights[:, None, None] * along_line).astype(table.dtype)
            return table.at[line.cells[:, None] + index].add(shares, **_IN_BOUNDS), None

        return jax.lax.scan(add_line, table, lines)[0], None

    count = -(-len(cycles) // block_rows(taps * rows.shape[1]))
    blocks = [
        jnp.pad(a, [(0, -len(a) % count), (0, 0)]).reshape(count, -1, a.shape[1]) for a in (cycles, rows)
    ]
    table, _ = jax.lax.scan(spread, jnp.zeros_like(rows, shape=(math.prod(grids), rows.shape[1])), blocks)
    fine = _from_rows(table).reshape(-1, *grids)
    for axis, (size, grid) in reversed(list(enumerate(zip(sizes, grids, strict=True), 1))):
        fine = jnp.fft.ifft(fine, axis=axis, norm="forward")
        rest, _, negative = jnp.split(fine, [size - size // 2, grid - size // 2], axis)
        fine = jnp.concatenate([negative, rest], axis)
    return _sharpened(fine, sizes, taps).reshape(*values.shape[:-1], *sizes)


def fast_size(least: float, threes: int = 3) -> int:
    """The smallest even 2ᵃ3ᵇ5ᶜ, with few threes and fives, that is at least `least`."""
    odd = [3**b * 5**c for b in range(threes + 1) for c in range(3)]
    return min(k << max(1, math.ceil(math.log2(least / k))) for k in odd)


def _taps(tolerance: float, like: Array) -> int:
    return min(math.ceil(-math.log10(max(tolerance, epsilon(like)))) + 1, _MOST_TAPS)


def _grids(sizes: Sizes, taps: int) -> Sizes:
    return tuple(fast_size(_OVERSAMPLING * max(size, taps)) for size in sizes)


def _as_rows(values: Complex[Array, "batch n"]) -> Float[Array, "n 2*batch"]:
    """All that belongs to one place lies side by side, so one read or write moves it."""
    return jnp.stack([values.real.T, values.imag.T], axis=-1).reshape(values.shape[1], -1)


def _from_rows(rows: Float[Array, "n 2*batch"]) -> Complex[Array, "batch n"]:
    parts = rows.reshape(len(rows), -1, 2)
    return jax.lax.complex(parts[..., 0], parts[..., 1]).T


def _stencil(cycles: Float[Array, "p d"], grids: Sizes, taps: int) -> tuple[_Taps, _Taps]:
    """The grid points around each point: the starts of their lines, (lines, p), and those along a line."""
    index, weights = jnp.zeros((1, len(cycles)), jnp.int32), jnp.ones((1, len(cycles)), cycles.dtype)
    for axis, grid in enumerate(grids[:-1]):
        near = _neighbours(cycles[:, axis], grid, taps)
        index = (grid * index[:, None] + near.cells.T[None]).reshape(-1, len(cycles))
        weights = (weights[:, None] * near.weights.T[None]).reshape(-1, len(cycles))
    return _Taps(grids[-1] * index, weights), _neighbours(cycles[:, -1], grids[-1], taps)


def _neighbours(cycles: Float[Array, " p"], grid: int, taps: int) -> _Taps:
    """Along one axis, (p, taps). Tap t is the nearest grid point that leaves the remainder t by `taps`.

    A compiler may work a place out once for the indices and again, rounded differently, for the weights.
    Taps that were counted from the left would then all get their neighbour's weight. These do not move,
    but for the one at the kernel's very end.
    """
    place, tap = (cycles * grid)[:, None], jnp.arange(taps, dtype=cycles.dtype)[None]
    near = tap + taps * jnp.round((place - tap) / taps)
    return _Taps(near.astype(jnp.int32) % grid, _kernel((near - place) * (2 / taps), taps))


def _kernel(z: Any, taps: int) -> Any:
    """sinh(β√(1 - z²))/√(1 - z²), scaled to about 1 at z = 0. In NumPy or JAX, as `z` is."""
    xp, steepness = z.__array_namespace__(), _SHAPE * taps
    root = xp.sqrt(xp.maximum(1 - z**2, _LEAST_ROOT**2))
    return (xp.exp(steepness * (root - 1)) - xp.exp(-steepness * (root + 1))) / root


def _sharpened(series: Complex[Array, "..."], sizes: Sizes, taps: int) -> Complex[Array, "..."]:
    """Divided by the kernel's Fourier transform."""
    for axis, (size, grid) in enumerate(zip(sizes, _grids(sizes, taps), strict=True), -len(sizes)):
        factors = jnp.asarray(_sharpening(size, grid, taps), series.real.dtype)
        series = rescaled(series, along(factors, axis, series.ndim))
    return series


@functools.lru_cache(maxsize=16)
def _sharpening(size: int, grid: int, taps: int) -> Float[np.ndarray, " size"]:
    nodes, weights = np.polynomial.legendre.leggauss(4 * taps)
    kernel = weights * _kernel(nodes, taps)
    angles = np.pi * taps / grid * (np.arange(size) - size // 2)
    half = zip(nodes[2 * taps :], kernel[2 * taps :], strict=True)  # the kernel is even
    return 1 / (taps * sum((height * np.cos(angles * node) for node, height in half), np.zeros(size)))


# The derivatives by the points are those of the exact sums, and so as accurate as the values.


def _times_rate(series: Complex[Array, "..."], axis: int) -> Complex[Array, "..."]:
    """Each term times its 2πi l."""
    size = series.shape[axis]
    rates = 2j * np.pi * (jnp.arange(size, dtype=series.real.dtype) - size // 2)
    return series * along(rates, axis, series.ndim)


@functools.partial(to_points.defjvp, symbolic_zeros=True)
def _to_points_jvp(tolerance: float, primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    (cycles, series), (d_cycles, d_series) = primals, tangents
    values = to_points(cycles, series, tolerance)
    change = to_points(cycles, d_series, tolerance) if _varies(d_series) else jnp.zeros_like(values)
    if _varies(d_cycles):
        rated = jnp.stack([_times_rate(series, axis) for axis in range(-cycles.shape[1], 0)])
        for axis, slope in enumerate(to_points(cycles, rated, tolerance)):
            change -= scale_rows(slope, d_cycles[:, axis]).astype(change.dtype)
    return values, change


@functools.partial(to_grid.defjvp, symbolic_zeros=True)
def _to_grid_jvp(
    sizes: Sizes, tolerance: float, primals: tuple[Array, Array], tangents: tuple
) -> tuple[Array, Array]:
    (cycles, values), (d_cycles, d_values) = primals, tangents
    series = to_grid(cycles, values, sizes, tolerance)
    change = to_grid(cycles, d_values, sizes, tolerance) if _varies(d_values) else jnp.zeros_like(series)
    if _varies(d_cycles):
        moved = jnp.stack([scale_rows(values, step) for step in d_cycles.T]).astype(values.dtype)
        for axis, part in enumerate(to_grid(cycles, moved, sizes, tolerance), -len(sizes)):
            change += _times_rate(part, axis)
    return series, change


def _varies(tangent: Array | SymbolicZero) -> bool:
    return not isinstance(tangent, SymbolicZero)
