"""Non-uniform FFTs. This module alone knows the library behind them.

It is imported on first use because it starts JAX's backend, which must not happen before the
caller has had the chance to call `jax.distributed.initialize`.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ._numerics import epsilon


def to_points(cycles: Float[Array, " p"], series: Complex[Array, "*batch k"]) -> Complex[Array, "*batch p"]:
    """Σ_l series[l] exp(2πi l cycles), for l = -(k // 2), …, (k - 1) // 2."""
    import nufftax

    rows = series.reshape(-1, series.shape[-1])
    values = nufftax.nufft1d2(_angles(cycles), rows, eps=_tolerance(cycles), isign=1)
    return values.reshape(*series.shape[:-1], -1)


def to_grid(
    cycles: Float[Array, " p"], values: Complex[Array, "*batch p"], size: int, tolerance: float = 0.0
) -> Complex[Array, "*batch size"]:
    """Σ_j values[j] exp(-2πi l cycles[j]): the adjoint of `to_points`."""
    import nufftax

    rows = values.reshape(-1, values.shape[-1])
    series = nufftax.nufft1d1(_angles(cycles), rows, size, eps=max(tolerance, _tolerance(cycles)), isign=-1)
    return series.reshape(*values.shape[:-1], size)


def _angles(cycles: Float[Array, " p"]) -> Float[Array, " p"]:
    return 2 * np.pi * (cycles - jnp.round(cycles))


def _tolerance(cycles: Float[Array, " p"]) -> float:
    return max(1e-14, 8 * epsilon(cycles))
