"""Non-uniform FFTs, against the sums that they stand for."""

import jax
import numpy as np
import pytest

from jaxrecon._base import nufft

from ..common import close
from ..image.common import draw, waves

# Round numbers put many points on the transform's own grid, or within rounding of it.
POINTS = np.concatenate([np.arange(count) / count for count in (400, 640, 1000, 540)])


@pytest.mark.parametrize("size", [3, 77, 100])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 1e-11), (np.complex64, 2e-3)])
def test_both_directions_at_points_on_the_grid(size, dtype, tolerance):
    series, values = (np.exp(1j * np.arange(n) ** 2.0).astype(dtype) for n in (size, len(POINTS)))
    matrix = waves((POINTS[:, None] - 0.2) * 1.25 - 0.3, (size,))

    @jax.jit
    def both(x, scale):
        cycles = (x[:, None] - 0.2) * scale - 0.3
        return nufft.to_points(cycles, series), nufft.to_grid(cycles, values, (size,))

    at_points, on_grid = both(POINTS.astype(series.real.dtype), 1.25)
    close(at_points, matrix @ series, tolerance)
    close(on_grid, values @ matrix.conj(), tolerance)


@pytest.mark.parametrize("taps", [4, 5])
def test_a_place_that_is_rounded_otherwise_keeps_its_weights(taps):
    """Indices from one rounding and weights from another still go together."""
    places = np.arange(-40, 40) / 64
    below, above = (nufft._neighbours(places + step, 32, taps) for step in (-1e-12, 1e-12))
    assert (
        (below.cells == above.cells) | (np.maximum(below.weights, above.weights) < 2 * 10.0 ** (1 - taps))
    ).all()


@pytest.mark.parametrize("sizes", [(9, 12), (4, 7, 6)])
def test_more_dimensions_in_several_blocks(sizes):
    cycles = np.random.default_rng(0).uniform(-1, 1, (3000, len(sizes)))
    series, values, matrix = draw(2, 3, *sizes), draw(2, 3, 3000), waves(cycles, sizes).reshape(3000, -1)
    both = jax.jit(
        lambda: (nufft.to_points(cycles, series, 1e-9), nufft.to_grid(cycles, values, sizes, 1e-9))
    )()
    close(both[0], series.reshape(2, 3, -1) @ matrix.T, 2e-7)
    close(both[1].reshape(2, 3, -1), values @ matrix.conj(), 2e-6)
