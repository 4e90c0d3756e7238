"""`find_outlines`."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest

from benchmarks.image_problems import Doubling, relative_error, texture
from benchmarks.scenes import Scene, random_scene
from jaxrecon import (
    Auto,
    InputError,
    ReconstructionWarning,
    Status,
    examples,
    find_outlines,
    reconstruct_image,
    sampling,
)

from ...common import close
from .common import AREAS, BODY, CORE, SCENE, K, Y, circle, distance

IMAGES = Path(__file__).parents[4] / "shared" / "data" / "images"


def test_nested_curves_from_the_samples_alone():
    fov = np.array([2.0, 3.0])
    found = find_outlines(K / fov, Y * fov.prod(), fov=fov)
    np.testing.assert_allclose(found.areas / fov.prod(), AREAS, 1e-5)
    assert max(map(distance, found.curves / fov, SCENE.blobs)) < 1e-5
    close(found.centres[0] / fov, [BODY.centre.real, BODY.centre.imag], 1e-6)
    assert found.status == Status.OK


def test_guesses_keep_their_order_and_one_without_an_edge_is_told():
    guess = [circle(CORE.centre + 0.02, 0.12, 6), circle(0.38 + 0.38j, 0.06), circle(0, 0.3, 8)]
    with pytest.warns(ReconstructionWarning, match="no sharp edge"):
        found = find_outlines(K, examples.add_noise(Y, 40), guess=guess)
    np.testing.assert_allclose(found.areas, [CORE.area, np.pi * 0.06**2, BODY.area], 0.02)
    assert found.status == Status.EDGE_NOT_FOUND


@pytest.mark.parametrize("kind", ["noise", "nothing", "a blur"])
def test_there_may_be_none(kind):
    blur = np.exp(-0.2 * (K**2).sum(axis=1))
    samples = {
        "noise": examples.add_noise(Y, 0) - Y,
        "nothing": 0 * Y,
        "a blur": examples.add_noise(blur * Y, 50),
    }
    found = find_outlines(K, samples[kind])
    assert (found.curves, found.areas.shape, found.centres.shape) == ([], (0,), (0, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: find_outlines(sampling.cartesian(128), np.ones(65536)), "meant for about 64² samples"),
        (lambda: find_outlines(K, Y[None, None]), "one image's"),
        (lambda: find_outlines(K, np.where(K[:, 0] == 3, np.nan, Y)), r"samples\[360\]"),
        (lambda: find_outlines(K, Y, guess=[circle(0, 0.2)[:20]]), r"`guess\[0\]` is not closed"),
        (lambda: jax.jit(lambda y: find_outlines(K, y))(Y), "does not run under `jit`"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.slow
def test_a_faint_region_shows_once_the_strong_one_is_explained():
    faint = dataclasses.replace(CORE, shade=lambda z: 0.01 + 0 * z.real)
    np.testing.assert_allclose(find_outlines(K, Scene([BODY, faint]).samples(K)).areas, AREAS, 1e-3)


@pytest.mark.slow
def test_channels_share_their_outlines_in_float32():
    samples = np.array(
        [SCENE.samples(K - shift) for shift in np.random.default_rng(0).normal(size=(5, 2)) / 3]
    )
    with jax.enable_x64(False):
        found = find_outlines(K.astype("f4"), samples.astype("c8"))
    np.testing.assert_allclose(found.areas, AREAS, 1e-4)


@pytest.mark.slow
def test_a_real_image_from_half_of_the_spectrum():
    half = K[:, 1] >= 0
    np.testing.assert_allclose(find_outlines(K[half], Y[half], real=True).areas, AREAS, 1e-4)


@pytest.mark.slow
def test_through_coils():
    cycles, x = np.array([[0.3, 0], [-0.2, 0.4], [0, -0.5]]), (np.indices((40, 40)) - 20) / 40
    maps, k = np.exp(2j * np.pi * np.tensordot(cycles, x, 1)), K[(K[:, 1] % 2 == 0) | (abs(K[:, 1]) < 3)]
    found = find_outlines(k, [SCENE.samples(k - shift) for shift in cycles], sensitivities=maps)
    np.testing.assert_allclose(found.areas, AREAS, 1e-3)


@pytest.mark.slow
def test_on_a_spiral_clean_and_in_noise():
    scene, k = random_scene(7, 3), sampling.spiral(20)
    clean, noisy = scene.samples(k), examples.add_noise(scene.samples(k), 40)

    def error(samples, edges):
        return scene.error(reconstruct_image(k, samples, 82, method=Auto(denoise=1), edges=edges).values)

    assert error(clean, find_outlines(k, clean)) < 1e-4
    assert error(noisy, find_outlines(k, noisy)) < 0.4 * error(noisy, None)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["polygons", "texture"])
def test_corners_and_texture_come_to_no_harm(kind):
    polygons = examples.polygons.samples(K), examples.polygons.pixels(48)
    samples, truth = polygons if kind == "polygons" else texture(K, 48, 40, 0.6)
    errors = [
        relative_error(reconstruct_image(K, samples, 48, edges=edges).values, truth)
        for edges in (find_outlines(K, samples), None)
    ]
    assert errors[0] < 1.03 * errors[1]


@pytest.mark.slow
@pytest.mark.skipif(not IMAGES.exists(), reason="needs the measured scans")
def test_a_measured_disc():
    scan = Doubling(IMAGES / "disc.npz")
    k, samples, size = scan.problem.frequencies, scan.problem.samples, scan.problem.size
    found = find_outlines(k, samples)
    scores = [scan.outer_score(reconstruct_image(k, samples, size, edges=e).values) for e in (found, None)]
    assert len(found.curves) == 1
    assert scores[0] < 1.03 * scores[1]
