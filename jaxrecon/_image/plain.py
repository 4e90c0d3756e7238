"""Plain least squares: the Fourier series that fits the samples best."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from .conjugate import conjugate_gradients
from .encoding import Images
from .solver import System

_STEPS = 30
_THIN = 0.5  # of the usual coverage, below which a mode is damped
_RIDGE = 0.1  # of the same, on a mode that is not covered at all. It keeps a border from blowing up


def least_squares(
    system: System, modes: Int[ArrayLike, ""] | None = None, steps: int = _STEPS, damping: Array | float = 0.0
) -> Images:
    """With the modes |l| ≤ `modes` along each axis; by default all.

    Thinly sampled modes are damped, and all others too by `damping` times their coverage.
    """
    coverage = system.encoding.diagonal
    usual = (coverage**2).sum() / coverage.sum()
    ridge = _RIDGE * usual * jnp.maximum(1 - coverage / (_THIN * usual), 0) ** 2 + damping * coverage
    preconditioner = 1 / (coverage + ridge)
    if modes is not None:
        down, across = (jnp.minimum(jnp.arange(n), n - jnp.arange(n)) <= modes for n in coverage.shape[1:])
        preconditioner *= down[None, :, None] & across[None, None, :]

    def propose(residual: Images) -> tuple[Images, Images]:
        downhill = system.encoding.filtered(residual, preconditioner)
        return downhill, system.encoding.normal(downhill) + system.encoding.filtered(downhill, ridge)

    return conjugate_gradients(propose, system.right, steps).solution
