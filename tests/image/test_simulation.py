"""Training data and its patterns, against closed forms."""

import jax
import numpy as np
import pytest

from jaxrecon import InputError, examples, sampling

from ..common import close, rms
from .common import draw, waves


def test_fine_pixels_give_the_samples_of_their_object():
    k = sampling.golden_angle(4, 3)
    close(examples.simulate(examples.ellipses.pixels(201), k), examples.ellipses.samples(k), 1e-4)


def test_a_batch_keeps_its_images_apart_and_coils_are_its_channels():
    pixels, k, maps = draw(3, 4, 6), draw(7, 2).real, examples.coils(2, (4, 6))
    sums = np.einsum("bij,cij,nij->bcn", pixels, maps, waves(k * [2, 3] / [4, 6], (4, 6))) * 6 / 24
    close(examples.simulate(pixels, k, fov=(2, 3), sensitivities=maps), sums, 1e-8)
    assert examples.simulate(pixels, k).shape == (3, 1, 7)


def test_the_noise_has_its_size_and_its_seed():
    def noise(seed):
        return examples.simulate(np.zeros((4, 4)), sampling.cartesian(32), noise=0.3, seed=seed)

    assert rms(noise(1)) == pytest.approx(0.3, rel=0.03)
    close(noise(1), noise(jax.random.key(1)), 0)
    assert rms(noise(1) - noise(2)) == pytest.approx(0.3 * 2**0.5, rel=0.03)


@pytest.mark.parametrize("shape", [(6, 8), (4, 6, 8)])
def test_coils_differ_and_are_the_same_on_every_grid(shape):
    maps, finer = examples.coils(5, shape), examples.coils(5, [2 * n for n in shape])
    close(np.linalg.norm(maps, axis=0), 1, 1e-12)
    close(finer[:, *[np.s_[::2]] * len(shape)], maps, 1e-12)
    assert np.linalg.matrix_rank(maps.reshape(5, -1), 0.01) == 5


def test_pixel_means_are_centred_as_a_reconstruction_is():
    assert (
        rms(
            examples.pixel_means(examples.ellipses.pixels(201)[None], (16, 21))[0]
            - examples.ellipses.pixels((16, 21))
        )
        < 5e-3
    )


def test_any_run_of_golden_spokes_is_nearly_even():
    ends = sampling.golden_angle(4, 40, oversampling=2).reshape(40, 16, 2)[7:28, 0]
    gaps = np.diff(np.sort(np.arctan2(*ends.T) % np.pi))
    assert gaps.max() < 1.7 * gaps.min()
    ends = sampling.golden_angle(4, 300, dimensions=3)[::8] / 4
    close(np.linalg.norm(ends, axis=1), 1, 1e-12)
    close(ends.T @ ends / 300, np.eye(3) / 3, 0.01)


def test_lines_of_variable_density():
    draws = [sampling.variable_density(32, 4, centre=5, seed=seed) for seed in range(100)]
    assert {k.shape for k in draws} == {(16 * 64, 2)}
    shares = np.mean([np.isin([-2, 2, 6, 24], k[:, 1]) for k in draws], axis=0)
    assert shares[0] == shares[1] == 1 > shares[2] > 2 * shares[3] > 0


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: examples.simulate(np.ones(4), sampling.cartesian(2)), "need 2 axes"),
        (lambda: examples.simulate(np.ones((4, 4)), sampling.cartesian(2), noise=-1), "`noise`"),
        (lambda: examples.coils(0, 8), "`count`"),
        (lambda: sampling.golden_angle(4, 3, dimensions=4), "2 or 3"),
        (lambda: sampling.variable_density(8, 0.5), "`acceleration`"),
        (lambda: sampling.variable_density(8, 4, centre=9), "only 4 lines"),
    ],
)
def test_mistakes_are_named(call, text):
    with pytest.raises(InputError, match=text):
        call()
