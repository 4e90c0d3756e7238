"""A shaded ellipsoid, whose samples have a closed form, and patterns in three dimensions."""

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.special import spherical_jn

RADII, CENTRE, SHADING = np.array([[0.3, 0.22, 0.36], [0.02, -0.03, 0.01], [0.8, -0.5, 0.4]])


def ellipsoid_samples(k: Float[np.ndarray, "n 3"]) -> Complex[np.ndarray, " n"]:
    """Of 1 + SHADING·(x - CENTRE), inside the ellipsoid."""
    q = 2 * np.pi * k * RADII
    r = np.maximum(np.linalg.norm(q, axis=1), 1e-8)
    ball = spherical_jn(1, r) / r - 1j * (q @ (SHADING * RADII)) * spherical_jn(2, r) / r**2
    return 4 * np.pi * RADII.prod() * ball * np.exp(-2j * np.pi * k @ CENTRE)


def ellipsoid_voxels(
    shape: tuple[int, ...], margin: float
) -> tuple[Float[np.ndarray, "*shape"], Bool[np.ndarray, "*shape"]]:
    """Its value at each voxel's centre, and the voxels that are at least `margin` from its surface."""
    x = np.stack(np.meshgrid(*((np.arange(n) - n // 2) / n for n in shape), indexing="ij"), axis=-1) - CENTRE
    radius = np.linalg.norm(x / RADII, axis=-1)
    return (radius < 1) * (1 + x @ SHADING), abs(radius - 1) * RADII.min() > margin


def lattice(*cells: int) -> Float[np.ndarray, "n d"]:
    """So many whole frequencies along each axis, as a scanner has them."""
    return (np.indices(cells).reshape(len(cells), -1).T - np.array(cells) // 2).astype(float)


def spokes(m: int, count: int, length: int) -> Float[np.ndarray, "n 3"]:
    """Spokes of `length` samples through 0 and out to m, spread by the golden angle. 2πm² leave no gap."""
    height, angle = (np.arange(count) + 0.5) / count, np.pi * (3 - np.sqrt(5)) * np.arange(count)
    across = np.sqrt(1 - height**2)
    directions = np.stack([across * np.cos(angle), across * np.sin(angle), height], axis=1)
    return (directions[:, None] * np.linspace(-m, m, length, endpoint=False)[None, :, None]).reshape(-1, 3)
