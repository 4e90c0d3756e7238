"""Non-uniform FFTs, against the sums that they stand for."""

import jax
import numpy as np
import pytest

from jaxrecon._base import nufft

from ..common import close

# Round numbers put many points on the transform's own grid, or within rounding of it.
POINTS = np.concatenate([np.arange(count) / count for count in (400, 640, 1000, 540)])


@pytest.mark.parametrize("size", [3, 77, 100])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 1e-11), (np.complex64, 2e-3)])
def test_both_directions_at_points_on_the_grid(size, dtype, tolerance):
    series, values = (np.exp(1j * np.arange(n) ** 2.0).astype(dtype) for n in (size, len(POINTS)))
    waves = np.exp(2j * np.pi * np.outer((POINTS - 0.2) * 1.25 - 0.3, np.arange(size) - size // 2))

    @jax.jit
    def both(x, scale):
        cycles = (x - 0.2) * scale - 0.3
        return nufft.to_points(cycles, series), nufft.to_grid(cycles, values, size)

    at_points, on_grid = both(POINTS.astype(series.real.dtype), 1.25)
    close(at_points, waves @ series, tolerance)
    close(on_grid, values @ waves.conj(), tolerance)
