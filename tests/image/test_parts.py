"""The loop of the rounds, the exact images and the patterns, each against independent code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrecon import InputError, examples, sampling
from jaxrecon._base.loops import repeat
from jaxrecon.examples import Ellipse, Phantom, Polygon

from ..common import close
from .common import waves

RNG = np.random.default_rng(0)


def test_a_loop_has_true_derivatives_in_constant_memory():
    def step(given, state, index):
        return jnp.sin(given * state + index)

    def plain(given):
        return jax.lax.fori_loop(0, 21, lambda i, state: step(given, state, i), given).sum()

    def slope(count):
        return jax.jit(jax.grad(lambda given: repeat(step, count, given, given).sum()))

    given = np.linspace(0.5, 1.5, 4000)
    close(slope(21)(given), jax.grad(plain)(given), 1e-12)
    short, long = (slope(n).lower(given).compile().memory_analysis().temp_size_in_bytes for n in (21, 400))
    assert long < 1.1 * short


def test_a_rectangle_has_its_closed_form():
    k = np.vstack([RNG.normal(0, 5, (30, 2)), RNG.normal(0, 0.1, (30, 2)), [[0, 0], [0, 3], [1e-9, 0]]])
    corners = [(0.1, -0.2), (0.1, 0.1), (0.3, 0.1), (0.3, -0.2)]
    expected = 0.06 * np.sinc(0.2 * k[:, 0]) * np.sinc(0.3 * k[:, 1]) * np.exp(-2j * np.pi * k @ [0.2, -0.05])
    for order in (1, -1):
        close(Phantom([Polygon(corners[::order])]).samples(k), expected, 1e-15)


@pytest.mark.parametrize("phantom", [examples.ellipses, examples.polygons, examples.random_image(seed=3)])
def test_shaded_images_have_the_samples_of_their_pixels(phantom):
    k = np.vstack([RNG.normal(0, 2, (10, 2)), RNG.normal(0, 0.1, (5, 2))])
    sums = np.einsum("pab,ab->p", waves(k / 96, (96, 96)), phantom.pixels(96)) / 96**2
    close(phantom.samples(k) * np.sinc(k / 96).prod(axis=1), sums, 2e-4)


def test_the_patterns_leave_no_gap():
    places = RNG.uniform(-5.5, 5.5, (300, 2))
    for k in (sampling.cartesian(8), sampling.radial(8), sampling.spiral(8, arms=3)):
        assert 7.9 < abs(k).max() <= 8
        assert np.linalg.norm(places[:, None] - k, axis=2).min(axis=1).max() < 0.75


@pytest.mark.parametrize(
    "make",
    [
        lambda: Ellipse((0, 0), (0, 1)),
        lambda: Polygon([(0, 0), (1, 1)]),
        lambda: sampling.radial(8, spokes=0),
    ],
)
def test_bad_shapes_are_refused(make):
    with pytest.raises(InputError):
        make()
