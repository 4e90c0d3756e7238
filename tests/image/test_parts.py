"""The operators, the prior and the exact images, each against independent code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrecon import InputError, examples, sampling
from jaxrecon._base import nufft2
from jaxrecon._base.loops import repeat
from jaxrecon._image.grid import Grid
from jaxrecon._image.operators.base import OffLattice, OnLattice, ThroughCoils
from jaxrecon._image.pattern import Pattern
from jaxrecon._image.priors import prior
from jaxrecon._image.priors.gradient_penalty import Stencil
from jaxrecon.examples import Ellipse, Phantom, Polygon

from ..common import close

RNG = np.random.default_rng(0)


def draw(*shape):
    return RNG.normal(size=(*shape, 2)) @ [1, 1j]


def waves(cycles, sizes):
    down, across = (
        np.exp(-2j * np.pi * np.outer(c, np.arange(n) - n // 2)) for c, n in zip(cycles.T, sizes, strict=True)
    )
    return down[:, :, None] * across[:, None, :]


def test_the_nuffts_are_the_sums():
    cycles = np.vstack([RNG.uniform(-0.5, 0.5, (40, 2)), [[0, 0.25], [-0.5, 0.125]]])
    series, values, matrix = draw(2, 9, 12), draw(2, 42), waves(cycles, (9, 12))
    close(jax.jit(nufft2.to_points)(cycles, series), np.einsum("pab,cab->cp", matrix, series), 1e-7)
    close(
        jax.jit(nufft2.to_grid, static_argnums=2)(cycles, values, (9, 12)),
        np.einsum("pab,cp->cab", matrix.conj(), values),
        3e-7,
    )


@pytest.mark.parametrize("grid", [Grid((8, 9), (1, 1)), Grid((4, 3), (2, 3)), Grid((7, 11), (1, 1))])
def test_the_encodings_agree_and_have_their_adjoints(grid):
    k, images, samples = sampling.cartesian(2), draw(2, *grid.size), draw(2, 16)
    maps, weights = draw(2, *grid.size), RNG.uniform(1, 2, (1, 16))

    @jax.jit
    def measure(k):
        pattern = Pattern(k, weights, jnp.ones(2), grid)
        off = OffLattice(pattern)
        coils, mode = ThroughCoils(off, maps), waves(np.array([[1, 2]]) / grid.size, grid.size).conj()
        faults = [
            off.normal(images) - off.back(off.forward(images)),
            (off.back(samples).conj() * images).sum() / images[0].size
            - (pattern.weights * samples.conj() * off.forward(images)).sum(),
            coils.diagonal[0, 1, 2] - (mode.conj() * coils.normal(mode)).mean(),
        ]
        on = OnLattice(pattern, None)
        return faults, [
            on.forward(images) - off.forward(images),
            on.normal(images) - off.normal(images),
            on.diagonal - off.diagonal,
        ]

    faults, differences = measure(k)
    assert max(abs(v).max() for v in (*faults, *differences)) < 1e-6
    assert max(abs(v).max() for v in measure(k + RNG.uniform(-0.4, 0.4, k.shape))[0][:2]) < 1e-6


def test_the_weights_are_a_power_of_the_tensor_and_the_penalty_has_its_gradient():
    field, pixel = draw(2, 1, 5, 6), np.array([0.4, 0.7])
    tensor = prior.structure(field)
    weights = tensor.inverse_power(0.1, 0.8)
    down, across, mixed = (part[0, 2, 3] for part in tensor)
    values, vectors = np.linalg.eigh([[down + 0.1, mixed], [mixed, across + 0.1]])
    close(
        [part[0, 2, 3] for part in weights], (vectors * values**-0.8 @ vectors.T)[[0, 1, 0], [0, 1, 1]], 1e-6
    )
    images = draw(1, 5, 6)
    own = prior.structure(prior.gradient(images, pixel))
    penalty = (weights.down * own.down + weights.across * own.across + 2 * weights.mixed * own.mixed).sum()
    close(np.vdot(images, prior.outflow(weights.times(prior.gradient(images, pixel)), pixel)), penalty, 1e-9)
    close(
        Stencil.of(weights, pixel)(images),
        prior.outflow(weights.times(prior.gradient(images, pixel)), pixel),
        1e-12,
    )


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
