"""Non-uniform FFTs. This module alone knows the library behind them.

nufftax is imported on first use because it starts JAX's backend, which must not happen before
the caller has had the chance to call `jax.distributed.initialize`. Its public primitives fail
under nested `vmap`, so the plain functions behind them are used, with exact derivatives added.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ._numerics import epsilon, scale_rows


@jax.custom_jvp
def to_points(cycles: Float[Array, " p"], series: Complex[Array, "*batch k"]) -> Complex[Array, "*batch p"]:
    """Σ_l series[l] exp(2πi l cycles), for l = -(k // 2), …, (k - 1) // 2."""
    from nufftax.transforms.nufft2 import nufft1d2

    with jax.numpy_rank_promotion("allow"):
        rows = series.reshape(-1, series.shape[-1])
        values = nufft1d2(_angles(cycles), rows, eps=_tolerance(cycles, 0), isign=1)
    return values.reshape(*series.shape[:-1], -1).astype(series.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def to_grid(
    cycles: Float[Array, " p"], values: Complex[Array, "*batch p"], size: int, tolerance: float = 0.0
) -> Complex[Array, "*batch size"]:
    """Σ_j values[j] exp(-2πi l cycles[j]): the adjoint of `to_points`."""
    from nufftax.transforms.nufft1 import nufft1d1

    with jax.numpy_rank_promotion("allow"):
        rows = values.reshape(-1, values.shape[-1])
        series = nufft1d1(_angles(cycles), rows, size, eps=_tolerance(cycles, tolerance), isign=-1)
    return series.reshape(*values.shape[:-1], size).astype(values.dtype)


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


def _angles(cycles: Float[Array, " p"]) -> Float[Array, " p"]:
    return 2 * np.pi * (cycles - jnp.round(cycles))


def _tolerance(cycles: Float[Array, " p"], wanted: float) -> float:
    return max(1e-14, 8 * epsilon(cycles), wanted)
