"""`reconstruct_image(..., guide=...)`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import volume_problems
from benchmarks.guides import Guided
from benchmarks.scenes import Scene
from jaxrecon import EdgeAdaptive, Frame, InputError, ReconstructionWarning, Status, reconstruct_image
from jaxrecon._image.guide import _without_stairs

from ..common import close, difference, rms

PROBLEM, METHOD = Guided(50, 96), EdgeAdaptive(denoise=0)
GUIDE = PROBLEM.guide()


@pytest.fixture(scope="module")
def guided():
    return PROBLEM.image(GUIDE, METHOD)


@pytest.fixture(scope="module")
def unguided():
    return PROBLEM.image(None, METHOD)


def test_it_lowers_the_error_and_keeps_the_samples(guided, unguided):
    assert PROBLEM.error(guided) < 0.7 * PROBLEM.error(unguided)
    assert guided.status == Status.OK
    assert guided.residual < 1e-9


def test_its_contrast_does_not_matter(guided):
    close(PROBLEM.image(500 - 3000 * GUIDE, METHOD).values, guided.values, 1e-6)


def test_labels_serve_whatever_their_numbers(unguided):
    masks = [Scene([blob]).pixels(128, 1) != 0 for blob in PROBLEM.scene.blobs]
    labels = np.tensordot([2000, 1, 17, 3, 60, 5][: len(masks)], masks, 1).astype(np.int16)
    assert PROBLEM.error(PROBLEM.image(labels, METHOD)) < 0.7 * PROBLEM.error(unguided)


def test_the_stairs_of_labels_are_blended_but_a_grey_image_is_not():
    step = np.repeat([0.0, 0, 0, 1, 1, 1], 6).reshape(6, 6)
    close(_without_stairs(jnp.asarray(step))[:, 0], [0.1, 0, 0.1, 0.9, 1, 0.9], 1e-12)
    close(_without_stairs(jnp.asarray(step / 2)), step / 2, 0)


def test_what_the_guide_lacks_is_kept(guided):
    assert PROBLEM.spot_share(PROBLEM.image(GUIDE, METHOD, with_spot=True), guided) > 0.85


def test_what_only_the_guide_has_leaves_no_ghost(guided):
    assert abs(PROBLEM.spot_share(PROBLEM.image(PROBLEM.guide(with_spot=True), METHOD), guided)) < 0.02


@pytest.mark.parametrize(
    "guide",
    [PROBLEM.guide(shift=1), GUIDE[::-1], Guided(51).guide(), 0 * GUIDE],
    ids=["shifted", "mirrored", "another", "level"],
)
def test_one_that_does_not_match_is_told_and_left_out(guide, unguided):
    with pytest.warns(ReconstructionWarning, match="guide does not match"):
        image = reconstruct_image(PROBLEM.k, PROBLEM.samples, 96, method=METHOD, guide=guide)
    close(image.values, unguided.values, 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"guide": GUIDE[None]}, "one image with 2 axes"),
        ({"guide": np.where(np.eye(8), np.nan, 0)}, r"guide\[0, 0\] is nan"),
        ({"guide": GUIDE, "method": Frame()}, "no effect on Frame"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        reconstruct_image(PROBLEM.k, PROBLEM.samples, **options)


@pytest.mark.slow
def test_with_auto():
    problem = Guided(52)
    assert problem.error(problem.image(problem.guide())) < 0.7 * problem.error(problem.image(None))


@pytest.mark.slow
def test_a_volume():
    k = volume_problems.lattice(12, 12, 12)
    fine = volume_problems.ellipsoid_voxels((108,) * 3, 0)[0]
    truth = np.roll(fine, 1, (0, 1, 2)).reshape(36, 3, 36, 3, 36, 3).mean(axis=(1, 3, 5))
    errors = [
        rms(
            reconstruct_image(k, volume_problems.ellipsoid_samples(k), 36, real=True, guide=guide).values
            - truth
        )
        for guide in (fine != 0, None)
    ]
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.slow
def test_gradients_in_the_samples_and_the_guide():
    rng = np.random.default_rng(0)
    weights, direction = rng.normal(size=(48, 48)), (rng.normal(size=576) / 24, rng.normal(size=GUIDE.shape))

    @jax.jit
    def loss(pair):
        image = reconstruct_image(PROBLEM.k, pair[0], 48, method=EdgeAdaptive(rounds=4), guide=pair[1])
        return (weights * image.values.real).sum()

    at = PROBLEM.samples, GUIDE
    slope = sum(np.sum(np.real(a) * b) for a, b in zip(jax.grad(loss)(at), direction, strict=True))
    np.testing.assert_allclose(slope, difference(loss, at, direction, 1e-6), 1e-4)
