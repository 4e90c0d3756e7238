"""The image does not depend on whether the frequencies are traced, nor on whether its size is even."""

import functools

import jax
import numpy as np
import pytest

from benchmarks.image_problems import photograph
from jaxrecon import (
    Auto,
    EdgeAdaptive,
    Encoding,
    Frame,
    InputError,
    Status,
    examples,
    reconstruct_image,
    sampling,
)
from jaxrecon.examples import Phantom, Polygon

from ..common import close, rms

QUICK = EdgeAdaptive(rounds=4)
FULL = sampling.cartesian(8)
SPARSE = FULL[(np.random.default_rng(0).random(256) < 0.6) | (abs(FULL) < 2).all(axis=1)]


@pytest.mark.parametrize("k", [SPARSE, FULL + np.array([0.5, 0.25])], ids=["sparse", "shifted"])
def test_with_a_band_jit_gives_the_same_image(k):
    run, y = functools.partial(reconstruct_image, shape=16, method=QUICK), examples.ellipses.samples(k)
    plain, traced = run(k, y), jax.jit(functools.partial(run, band=8))(k, y)
    close(traced.values, plain.values, 1e-6)
    assert traced.status == plain.status == 0


def status_under_jit(k, *shape, **options):
    return jax.jit(
        lambda k: reconstruct_image(k, examples.ellipses.samples(SPARSE), *shape, **options).status
    )(k)


@pytest.mark.slow
def test_the_status_says_when_the_grid_is_not_the_one_for_the_band():
    assert status_under_jit(SPARSE, 16, method=Frame()) == Status.BEYOND_GRID
    assert status_under_jit(SPARSE, method=Frame(), band=6) == Status.BEYOND_GRID
    assert status_under_jit(SPARSE, 40, method=Frame()) == 0


@pytest.mark.slow
def test_auto_chooses_the_same_under_jit_or_says_so():
    y = examples.ellipses.samples(SPARSE)
    traced = jax.jit(functools.partial(reconstruct_image, band=8))(SPARSE, y)
    close(traced.values, reconstruct_image(SPARSE, y).values, 1e-6)
    assert status_under_jit(SPARSE, 40, method=Auto()) == Status.BEYOND_GRID  # its trials would be finer


@pytest.mark.parametrize(("band", "text"), [(0, "above 0"), ((1, 2, 3), "each axis"), (np.nan, "above 0")])
def test_a_bad_band_is_named(band, text):
    with pytest.raises(InputError, match=text):
        reconstruct_image(SPARSE, np.ones(len(SPARSE)), band=band)


def test_constants_of_jax_stay_visible_under_jit():
    fov, band = jax.numpy.array(1.0), jax.numpy.array([4.0, 8.0])
    for options, shape in ({}, (32, 32)), ({"band": band}, (16, 32)):
        run = functools.partial(reconstruct_image, FULL, fov=fov, method=Frame(), **options)
        assert jax.eval_shape(run, np.ones(len(FULL))).values.shape == shape


def test_a_traced_band_is_refused():
    with pytest.raises(InputError, match="constants"):
        jax.jit(lambda band: reconstruct_image(SPARSE, np.ones(len(SPARSE)), band=band))(8.0)


SPOKES = sampling.radial(16) / 2


def error_of_pixels(n, method):
    """Of a scene that is bright up to its border, simulated from n² pixels."""
    x = (np.arange(n) - n // 2) / n
    pixels = 1 + np.add.outer(x, np.sin(5 * x)) / 2 + np.exp(-np.add.outer(x**2, x**2) / 0.02)
    return rms(reconstruct_image(SPOKES, Encoding(SPOKES, n)(pixels), n, method=method).values - pixels)


def test_an_even_number_of_pixels_comes_back_as_well_as_an_odd_one():
    assert error_of_pixels(16, EdgeAdaptive()) < 1.3 * error_of_pixels(17, EdgeAdaptive())


@pytest.mark.slow
def test_so_does_a_photograph():
    k = sampling.radial(16)
    even, odd = (
        rms(reconstruct_image(k, Encoding(k, n)(photograph(n)), n).values - photograph(n)) for n in (32, 33)
    )
    assert even == pytest.approx(odd, rel=0.15)


def test_an_object_that_fills_the_field_of_view_still_does():
    square = Phantom([Polygon([(-0.5, -0.5), (-0.5, 0.5), (0.5, 0.5), (0.5, -0.5)])])
    close(reconstruct_image(SPOKES, square.samples(SPOKES), 16, method=EdgeAdaptive()).values, 1, 0.05)
