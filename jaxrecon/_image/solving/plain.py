"""Plain least squares: the Fourier series that fits the samples best."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from ..._base.axes import outer
from ..operators.base import Diagonality, Images
from ..operators.system import System
from .conjugate import conjugate_gradients

_STEPS = 30
FEW_STEPS = 6  # more would reach for what the samples barely determine
_DAMPING = 0.1  # off a lattice, where samples that disagree would pile up at the border
_THIN = 0.5  # of the usual coverage, below which a mode is damped
_RIDGE = 0.1  # of the same, on a mode that is not covered at all. It keeps a border from blowing up


def least_squares(
    system: System, modes: Int[ArrayLike, ""] | None = None, steps: int = _STEPS, damping: Array | float = 0.0
) -> Images:
    """With the modes |l| ≤ `modes` along each axis; by default all.

    Thinly sampled modes are damped, and all others too by `damping` times their coverage.
    """
    coverage = system.diagonal
    usual = (coverage**2).sum() / coverage.sum()
    ridge = _RIDGE * usual * jnp.maximum(1 - coverage / (_THIN * usual), 0) ** 2 + damping * coverage
    preconditioner = 1 / (coverage + ridge)
    if modes is not None:
        low = [jnp.minimum(jnp.arange(n), n - jnp.arange(n)) <= modes for n in coverage.shape[1:]]
        preconditioner *= outer(jnp.logical_and, low)[None]
    if system.operator.diagonality is Diagonality.EXACT:
        return system.operator.filtered(system.right, preconditioner)

    def propose(residual: Images) -> tuple[Images, Images]:
        downhill = system.operator.filtered(residual, preconditioner)
        return downhill, system.normal(downhill) + system.operator.filtered(downhill, ridge)

    return conjugate_gradients(propose, system.right, steps).solution


def restoring(system: System) -> Images:
    """A⁺ of a misfit, given Aᴴw of it: the change of an image that makes up for it."""
    return least_squares(system, steps=FEW_STEPS, damping=_DAMPING * system.off_lattice)
