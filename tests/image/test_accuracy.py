"""How near `reconstruct_image` comes to the truth, with nothing given but the samples and `denoise`."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.image_problems import Doubling, bumps, far_from_edges, relative_error, texture
from jaxrecon import Auto, Frame, Status, examples, reconstruct_image, sampling

from ..common import close, rms

SHARED = Path(__file__).parents[3] / "shared" / "data" / "images"
M, SIZE = 24, 96
K, PHANTOM = sampling.cartesian(M), examples.random_image(seed=1)
TRUTH, FAR = PHANTOM.pixels(SIZE), far_from_edges(PHANTOM, SIZE, 1 / (2 * M))
Y = examples.add_noise(PHANTOM.samples(K), 40)
DENOISED = Auto(denoise=1)


def padded(k, y, **options):
    """All patterns off the lattice share a compilation, through weights of 0."""
    spare = 3700 - len(k)
    k, y, weights = (
        np.pad(k, [(0, spare), (0, 0)]),
        np.pad(y, (0, spare)),
        np.pad(np.ones(len(k)), (0, spare)),
    )
    return reconstruct_image(k, y, SIZE, weights=weights, **options)


def test_a_cartesian_image_and_all_that_comes_with_it():
    image = reconstruct_image(K, Y, method=DENOISED)
    assert relative_error(image.values, TRUTH, FAR) < 0.004  # the noise alone is 0.01
    assert relative_error(image.values, TRUTH) < 0.4 * relative_error(
        reconstruct_image(K, Y, method=Frame()).values, TRUTH
    )
    assert image.noise == pytest.approx(0.01 * rms(Y), rel=0.2)
    assert image.residual == pytest.approx(0.01, rel=0.3)
    close(image.magnitude, abs(image.values), 1e-12)
    close(image.x[1], np.arange(-48, 48) / 96, 1e-15)
    close(reconstruct_image(K, Y, method=image.method).values, image.values, 1e-9)


def test_by_default_the_noise_stays_and_the_ringing_goes():
    image = reconstruct_image(K, Y)
    assert relative_error(image.values, TRUTH, FAR) == pytest.approx(0.01, rel=0.15)  # 40 dB
    assert image.noise == pytest.approx(0.01 * rms(Y), rel=0.2)
    assert image.edges[FAR].max() < 0.2 < 0.8 < np.median(image.edges[np.hypot(*np.gradient(TRUTH)) > 0.25])
    close(reconstruct_image(K, Y, method=image.method).values, image.values, 1e-9)


@pytest.mark.slow
def test_the_order_of_the_samples_does_not_matter():
    order = np.random.default_rng(0).permutation(len(K))
    close(reconstruct_image(K[order], Y[order]).values, reconstruct_image(K, Y).values, 1e-7)


@pytest.mark.parametrize("scale", [1e-20, 1e20j])
def test_nothing_depends_on_the_scale(scale):
    scaled, plain = reconstruct_image(K, Y * abs(scale)), reconstruct_image(K, Y)
    close(scaled.values / abs(scale), plain.values, 1e-6)
    assert relative_error(reconstruct_image(K, Y * scale).values / scale, plain.values) < 1e-3


PATTERNS = {
    "radial": sampling.radial(M),
    "spiral": sampling.spiral(M),
    "jittered": K + np.random.default_rng(0).uniform(-0.3, 0.3, K.shape),
    "scattered": np.random.default_rng(1).uniform(-M, M, (3700, 2)),
    "scattered with wider gaps": np.random.default_rng(2).uniform(-M, M, (3700, 2)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "radial")) for n in PATTERNS]
)
def test_any_pattern(name):
    k = PATTERNS[name]
    y = PHANTOM.samples(k) + (Y - PHANTOM.samples(K))[np.random.default_rng(2).integers(len(K), size=len(k))]
    ours, plain = (padded(k, y, method=method).values for method in (DENOISED, Frame()))
    assert relative_error(ours, TRUTH, FAR) < min(0.006, 0.2 * relative_error(plain, TRUTH, FAR))


@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.slow
def test_exact_samples_do_not_blow_up_at_the_border(name):
    k = PATTERNS[name]
    assert relative_error(padded(k, PHANTOM.samples(k)).values, TRUTH, FAR) < 0.01


@pytest.mark.parametrize(
    ("keep", "bound"),
    [
        (K[:, 0] >= -6, 0.008),
        ((np.sin(K @ [7.1, 3.3]) ** 2 * 1e3 % 1 < 0.5) | (abs(K).max(axis=1) < 5), 0.01),
    ],
)
def test_missing_samples(keep, bound):
    image = reconstruct_image(K, np.where(keep, Y, np.nan), SIZE, weights=keep, method=DENOISED)
    assert relative_error(image.values, TRUTH, FAR) < bound


HARMLESS = {
    "smooth": (bumps(K, SIZE), 40),
    "textured": (texture(K, SIZE, 2 * M, 1), 40),
    "textured square": (texture(K, SIZE, 2 * M, 0.8), 30),
    "very noisy": ((PHANTOM.samples(K), TRUTH), 10),
    "very noisy texture": (texture(K, SIZE, 2 * M, 1), 10),
}


@pytest.mark.parametrize("name", HARMLESS)
@pytest.mark.parametrize("denoise", [0, 1])
def test_no_harm(name, denoise):
    (clean, truth), level = HARMLESS[name]
    ours, plain = (
        reconstruct_image(K, examples.add_noise(clean, level), method=m).values
        for m in (Auto(denoise=denoise), Frame())
    )
    assert relative_error(ours, truth) < 1.005 * relative_error(plain, truth)


@pytest.mark.parametrize("shape", [(16, 21), (75, 160)])
def test_any_shape_over_any_rectangle_holds_pixel_means(shape):
    fov = np.array([1.0, 1.5])
    k = (K + 0.5) / fov
    image = reconstruct_image(k, PHANTOM.samples(k), shape, fov=fov, real=True)
    assert image.values.dtype == np.float64
    assert relative_error(image.values, PHANTOM.pixels(shape, fov)) < (0.012 if shape[0] < M else 0.04)
    close(image.x[1][0], -1.5 * (shape[1] // 2) / shape[1], 1e-15)


def test_half_a_real_spectrum():
    half = K[K[:, 1] >= 0]
    image = reconstruct_image(
        half, examples.add_noise(PHANTOM.samples(half), 40), SIZE, real=True, method=DENOISED
    )
    assert relative_error(image.values, TRUTH, FAR) < 0.007


def coils(k, size):
    """Four sensitivities, each of three waves, so that the samples are exact."""
    x = np.stack(np.meshgrid(*[np.arange(size) / size - 0.5] * 2, indexing="ij"), axis=-1)
    rates = np.array([[0.8, 0], [-0.8, 0], [0, 0.8], [0, -0.8]])
    maps = (
        np.array([1 + 0.9 * np.sin(2 * np.pi * x @ rate * 0.6) for rate in rates])
        * np.exp(1j * np.arange(4))[:, None, None]
    )
    samples = [
        PHANTOM.samples(k) - 0.45j * (PHANTOM.samples(k - 0.6 * r) - PHANTOM.samples(k + 0.6 * r))
        for r in rates
    ]
    return maps, examples.add_noise(np.array(samples) * np.exp(1j * np.arange(4))[:, None], 40)


def test_sensitivities_undo_undersampling():
    k = K[K[:, 0] % 2 == 0]
    maps, y = coils(k, 20)
    image = reconstruct_image(k, y, SIZE, sensitivities=3 * maps, method=DENOISED)
    assert relative_error(3 * image.values, TRUTH, FAR) < 0.008
    separate = reconstruct_image(k, y, SIZE, method=Frame(), throw=False)
    assert (separate.values.shape, separate.status) == ((4, SIZE, SIZE), Status.UNDERSAMPLED)
    close(separate.magnitude, np.linalg.norm(separate.values, axis=0), 1e-12)


def test_a_coarse_channel_gains_from_the_edges_of_a_fine_one():
    coarse = abs(K).max(axis=1) < M / 2
    together = reconstruct_image(
        K, np.stack([Y, 1j * Y]), weights=np.stack([np.ones(len(K)), coarse])
    ).values[1]
    assert relative_error(together, 1j * TRUTH) < 0.7 * relative_error(
        reconstruct_image(K, Y, SIZE, weights=coarse).values, TRUTH
    )


@pytest.mark.slow
def test_a_stated_noise_is_used():
    low, high = (reconstruct_image(K, Y, method=Auto(share * rms(Y), denoise=1)) for share in (1e-3, 1e-2))
    assert high.noise == pytest.approx(0.01 * rms(Y))
    assert low.residual < 0.2 * high.residual


def test_frame_is_the_zero_filled_fft():
    table = np.zeros((SIZE, SIZE), complex)
    table[tuple(K.T.astype(int))] = Y
    close(
        reconstruct_image(K, Y, method=Frame()).values, np.fft.fftshift(np.fft.ifft2(table)) * SIZE**2, 1e-9
    )


@pytest.mark.slow
@pytest.mark.skipif(not SHARED.exists(), reason="needs the shared scans")
@pytest.mark.parametrize(
    ("name", "doubling", "outer_of_bart"),
    [
        ("tubes", 0.43, 0.450),
        ("brain", 0.85, 0.906),
        ("disc", 0.24, 0.243),
        ("bottle_radial", 0.92, 0.670),
        ("brain_coarse", 0.80, 0.839),
        ("tubes_bruker", 0.53, 0.539),
    ],
)
def test_measured_scans_predict_their_own_outer_band(name, doubling, outer_of_bart):
    scan = Doubling(SHARED / f"{name}.npz")
    values = reconstruct_image(scan.problem.frequencies, scan.problem.samples, scan.problem.size).values
    assert scan.score(values) < doubling
    assert scan.outer_score(values) < outer_of_bart
