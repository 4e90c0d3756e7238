"""`reconstruct_image(..., edges=...)`."""

import jax
import numpy as np
import pytest

from benchmarks.scenes import Blob, Scene
from jaxrecon import (
    Auto,
    EdgeAdaptive,
    Frame,
    InputError,
    ReconstructionWarning,
    Status,
    examples,
    reconstruct_image,
    sampling,
)

from ...common import close, difference
from .common import BODY, CORE, CURVES, SCENE, SIZE, K, Y, circle

TURNS = np.linspace(0, 2 * np.pi, 40, endpoint=False)


def image(samples=Y, edges=CURVES, k=K, **options):
    return reconstruct_image(k, samples, SIZE, edges=edges, **{"method": Frame()} | options)


def test_it_is_exact_up_to_the_edges():
    result = image()
    assert SCENE.error(result.values) < 3e-7
    close(result.values.mean(), Y[(K == 0).all(axis=1)][0], 1e-8)
    close(result.values, SCENE.pixels(SIZE, 40), 0.01)  # as exact as that rule is where an edge crosses
    assert result.residual < 1e-12


def test_the_direction_and_the_units_do_not_matter():
    fov = np.array([200.0, 200.0])
    other = image(Y * fov.prod(), [curve[::-1] * fov for curve in CURVES], K / fov, fov=fov)
    close(other.values, image().values, 1e-6)


def test_a_background_and_a_phase():
    """Waves move the spectrum."""
    wave, slow = np.array([0.4, -0.3]), np.array([0.3, 0.5])
    samples = SCENE.samples(K - wave) + 0.2 * np.sinc(K - slow).prod(axis=1)
    x = (np.indices((SIZE, SIZE)).transpose(1, 2, 0) - SIZE // 2) / SIZE
    turned = Scene(
        [
            Blob(
                b.centre,
                b.radius,
                lambda z, b=b: b.shade(z) * np.exp(2j * np.pi * (wave[0] * z.real + wave[1] * z.imag)),
            )
            for b in SCENE.blobs
        ]
    )
    expected = turned.pixels(SIZE) + 0.2 * np.exp(2j * np.pi * x @ slow) * np.sinc(slow / SIZE).prod()
    assert abs((image(samples).values - expected) * SCENE.uncrossed(SIZE))[1:, 1:].max() < 1e-5


def test_what_the_curves_do_not_explain_is_kept():
    lesion = examples.Phantom([examples.Ellipse((0.15, -0.1), (0.06, 0.06), 0, 0.05)])
    change = np.real(image(Y + lesion.samples(K)).values - image().values)
    plain = np.real(image(lesion.samples(K), None, throw=False).values)
    assert np.sum(change * lesion.pixels(SIZE)) > 0.97 * np.sum(plain * lesion.pixels(SIZE))


@pytest.mark.parametrize("moves", [(0.01, 0), (0, 0.01), (0, 0.08)])
def test_a_curve_off_its_edge_is_told(moves):
    with pytest.warns(ReconstructionWarning, match="no sharp edge where one of the curves lies"):
        image(edges=[curve + np.array([move, 0]) for curve, move in zip(CURVES, moves, strict=True)])


def test_no_curves_are_as_none():
    close(image(edges=[]).values, image(edges=None).values, 1e-12)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([circle(0, 0.2), circle(0.2, 0.1)], r"`edges\[0\]` and `edges\[1\]` cross"),
        ([np.column_stack([np.cos(TURNS + 0.1), np.sin(2 * TURNS + 0.2)]) / 4], "crosses itself"),
        ([circle(0, 0.2)[:24]], "is not closed"),
        ([circle(20 + 20j, 10)], "leaves the field of view"),
        ([circle(0, 0.2) * [1, np.nan]], "not finite"),
        ([circle(0, 0.2).repeat(2, axis=0)], "twice in a row"),
        ([circle(0, 0.2).T], r"has shape \(2, 32\)"),
        (circle(0, 0.2), "put a single curve into a list"),
        (np.eye(8), "A mask is a `guide`"),
        ([0.3, 0.7], "an array .P, 2. for each curve"),
        ([circle(0, r) for r in np.linspace(0.1, 0.4, 17)], "at most 16"),
    ],
)
def test_bad_curves_are_refused(edges, message):
    with pytest.raises(InputError, match=message):
        image(edges=edges)


@pytest.mark.parametrize(
    ("k", "message"),
    [
        (sampling.cartesian(128), "at most 32,768"),
        (sampling.golden_angle(4, 9, dimensions=3), "two dimensions"),
    ],
)
def test_what_is_too_large_is_refused(k, message):
    with pytest.raises(InputError, match=message):
        image(np.ones(len(k)), k=k)


@pytest.mark.slow
@pytest.mark.parametrize("k", [sampling.radial(12), sampling.spiral(12)], ids=["spokes", "spiral"])
def test_off_the_lattice(k):
    assert SCENE.error(image(SCENE.samples(k), k=k, method=Auto()).values) < 1e-6


@pytest.mark.slow
def test_a_batch_of_real_images_from_half_of_the_spectrum_in_float32():
    half = K[:, 1] >= 0
    samples = np.array([1, -2])[:, None, None] * Y[half]
    values = image(samples.astype("c8"), k=K[half].astype("f4"), real=True, method=EdgeAdaptive()).values
    assert (values.shape, values.dtype) == ((2, 1, SIZE, SIZE), np.float32)
    assert max(SCENE.error(values[0, 0]), SCENE.error(values[1, 0] / -2)) < 1e-3


@pytest.mark.slow
def test_through_coils_on_coarse_pixels():
    cycles, x = np.array([[0.3, 0], [-0.2, 0.4], [0, -0.5]]), (np.indices((40, 40)) - 20) / 40
    maps, k = np.exp(2j * np.pi * np.tensordot(cycles, x, 1)), K[(K[:, 1] % 2 == 0) | (abs(K[:, 1]) < 3)]
    samples = np.array([SCENE.samples(k - shift) for shift in cycles])
    result = reconstruct_image(k, samples, 24, sensitivities=maps, edges=CURVES, method=Frame())
    assert SCENE.error(result.values) < 1e-4


@pytest.mark.slow
def test_gradients_in_the_samples_and_the_curves():
    rng = np.random.default_rng(0)
    weights, points = rng.normal(size=(SIZE, SIZE)), [BODY.points(16), CORE.points(16)]

    @jax.jit
    def loss(pair):
        return (weights * image(*pair, method=EdgeAdaptive(rounds=3, denoise=0)).values.real).sum()

    at = examples.add_noise(Y, 40), points
    by_samples, by_curves = jax.jit(jax.grad(loss))(at)
    change, moves = examples.add_noise(Y, 0, seed=1) - Y, [rng.normal(size=(16, 2)) for _ in points]
    np.testing.assert_allclose(
        np.real(by_samples @ change), difference(loss, at, (change, [0, 0]), 1e-7), 1e-4
    )
    slope = sum(np.sum(own * move) for own, move in zip(by_curves, moves, strict=True))
    np.testing.assert_allclose(slope, difference(loss, at, (0, moves), 1e-8), 1e-4)


@pytest.mark.slow
def test_traced_curves_give_the_same_or_a_status():
    run = jax.jit(lambda edges: image(edges=edges))
    close(run(CURVES).values, image().values, 1e-7)
    crossing = run([CURVES[0], CURVES[1] + [0.35, 0]])
    assert crossing.status & Status.BAD_EDGES
    assert np.isnan(crossing.values).all()
