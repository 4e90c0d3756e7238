"""`find_edges`."""

import jax
import numpy as np
import pytest

from jaxrecon import Piecewise, ReconstructionWarning, Status, examples, find_edges

from ...common import EDGES, K, Y, close, difference


def test_jumps_and_kinks_of_a_complex_signal():
    f = Piecewise([lambda x: 1j * x, lambda x: 2 + 1j * x, lambda x: 2 + 0.6j + 3 * (x - 0.6)], [0.25, 0.6])
    found = find_edges(K, f.samples(K))
    assert found.count == 2
    close(found.locations, [0.25, 0.6] + [1] * 14, 1e-9)
    close(found.jumps, [2] + [0] * 15, 1e-7)


def test_reaching_the_limit_is_reported():
    with pytest.warns(ReconstructionWarning, match="max_edges"):
        found = find_edges(K, examples.hard.samples(K), max_edges=2)
    assert found.status == Status.TOO_MANY_EDGES


def test_rough_edges_are_refined():
    close(find_edges(K, Y, guess=[0.72, 0.29]).locations, EDGES, 1e-9)
    with pytest.warns(ReconstructionWarning, match="left as it is"):
        close(find_edges(K, Y, guess=[0.31, 0.5]).locations, [0.3, 0.5], 1e-9)


@pytest.mark.slow
def test_a_joint_search_finds_what_each_signal_alone_hides():
    f = Piecewise([0, 1, 1.1, 0], [0.2, 0.5, 0.8])
    gains = np.exp(1j * np.arange(12))
    coils = examples.add_noise(gains[:, None] * f.samples(K), 22)
    assert sum(find_edges(K, y).count == 3 for y in coils) < 6
    found = find_edges(K, coils, joint=True)
    close(found.locations[: found.count], f.edges, 3e-3)
    close(found.jumps[:, 0], gains, 0.3)


@pytest.mark.slow
def test_gradients_by_implicit_differentiation():
    def summary(point):
        found = find_edges(*point)
        return found.locations[0] - 2 * found.locations[1] + 1e-3 * found.jumps[0].real

    point, direction = (K, examples.add_noise(Y, 40)), (np.cos(K), 0.01 * np.exp(1j * K**2))
    slopes = jax.jit(jax.grad(summary))(point)
    slope = sum((g @ d).real for g, d in zip(slopes, direction, strict=True))
    # The slope is that of the limit, which the search stops short of by 2e-5 of it.
    assert slope == pytest.approx(difference(summary, point, direction, 1e-4), rel=5e-5)
