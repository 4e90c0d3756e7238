"""Many coils as a few mixes of them, which hold nearly all of their signal."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._base.linalg import eigenvectors
from .._base.numerics import safe_divide
from .._base.tracing import pinned
from .operators.base import Samples

MOST_COILS = 12  # an array of 32 or 64 has about so many patterns in a slice that stand above its noise


@pinned
def strongest_mixes(samples: Samples) -> Complex[Array, "channels mixes"]:
    """Orthonormal columns; the identity for few coils. Derivatives hold them fixed."""
    if len(samples) <= MOST_COILS:
        return jnp.eye(len(samples), dtype=samples.dtype)
    samples = jax.lax.stop_gradient(jnp.where(jnp.isfinite(samples), samples, 0))
    samples = safe_divide(samples, abs(samples).max())
    return eigenvectors(samples @ samples.conj().T)[:, -MOST_COILS:]
