"""`find_sensitivities`, against the maps that the samples were made with."""

import jax
import numpy as np
import pytest

from benchmarks.image_problems import through_coils
from benchmarks.volume_problems import ellipsoid_samples, ellipsoid_voxels, lattice
from jaxrecon import InputError, examples, find_sensitivities, sampling

from ..common import close, difference, rms
from .common import draw

K, SIZE = sampling.cartesian(12), 32
LINES = (K[:, 1] % 3 == 0) | (abs(K[:, 1] + 0.5) < 6)
INSIDE = abs(examples.ellipses.pixels(SIZE)) > 0.05
Y, TRUE = through_coils(examples.ellipses, K, 4, SIZE)


def angles(maps, true):
    """The sine of the angle between the two vectors at each pixel."""
    cosine = abs((np.conj(maps) * true).sum(axis=0)) / np.linalg.norm(true, axis=0)
    return np.sqrt(np.maximum(1 - cosine**2, 0))


@pytest.mark.parametrize(
    ("k", "coils"),
    [
        pytest.param(K[LINES], 4, id="lines"),
        pytest.param(sampling.radial(32, spokes=24) / 2, 4, id="spokes"),
        pytest.param(K + 0.5, 20, id="many coils, shifted", marks=pytest.mark.slow),
    ],
)
def test_the_maps_are_found_with_a_smooth_phase(k, coils):
    samples, true = through_coils(examples.ellipses, k, coils, SIZE)
    maps = np.asarray(find_sensitivities(k / 3, examples.add_noise(samples, 40), SIZE, fov=3))
    assert rms(angles(maps, true)[INSIDE]) < 0.015
    close(np.linalg.norm(maps, axis=0), 1, 1e-12)
    for axis in (1, 2):
        links = (maps * np.roll(maps, 1, axis).conj()).sum(axis=0)
        assert abs(np.angle(links))[INSIDE].max() < 0.05


@pytest.mark.slow
def test_in_a_volume():
    k, cycles, heights = lattice(12, 12, 12), 0.4 * draw(3, 3).real, draw(3, 3, seed=1)
    x = (np.indices((12,) * 3) - 6) / 12
    true = np.tensordot(heights, np.exp(2j * np.pi * np.tensordot(cycles, x, 1)), 1)
    maps = find_sensitivities(k, heights @ np.array([ellipsoid_samples(k - q) for q in cycles]), 12)
    assert rms(angles(maps, true)[ellipsoid_voxels((12,) * 3, 0)[0] > 0]) < 0.015


@pytest.mark.slow
def test_batches_traced_frequencies_and_gradients():
    batch = jax.jit(lambda k, y: find_sensitivities(k, y, SIZE))(K, np.stack([Y, 0 * Y]))
    close(batch[0], find_sensitivities(K, Y, SIZE), 1e-5)
    assert np.isnan(batch[1]).all()

    loss, step = jax.jit(lambda y: (abs(find_sensitivities(K, y, SIZE)[0]) * INSIDE).sum()), draw(*Y.shape)
    assert (jax.grad(loss)(Y) * step).sum().real == pytest.approx(difference(loss, Y, step, 1e-7), rel=1e-3)


@pytest.mark.parametrize(
    ("samples", "weights", "text"),
    [
        (Y, K[:, 1] % 2 == 0, "over 24 by 1 frequencies, and needs 8"),
        (Y, abs(K[:, 1] + 0.5) < 3, "over 24 by 6 "),
        (Y * np.where(K.any(axis=1), 1, np.nan), None, r"samples\[0, 300\]"),
        (Y[0], None, "two or more coils"),
    ],
)
def test_what_is_missing_is_named(samples, weights, text):
    with pytest.raises(InputError, match=text):
        find_sensitivities(K, samples, SIZE, weights=weights)
