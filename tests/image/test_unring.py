"""`unring`, on images whose pixel means are known in closed form."""

import jax
import nibabel
import numpy as np
import pytest
from scipy.ndimage import zoom

from benchmarks.image_problems import bumps, far_from_edges, relative_error
from jaxrecon import InputError, ReconstructionWarning, examples, sampling, unring
from jaxrecon._verbs import series
from jaxrecon.examples import Ellipse, Phantom

from ..common import as_on_a_gpu, close, difference, rms
from .test_accuracy import SHARED

N = 40
K, PHANTOM = sampling.cartesian(N // 2), examples.random_image(seed=4)
TRUTH, FAR = PHANTOM.pixels(N), far_from_edges(PHANTOM, N, 1 / N)


def plain(samples):
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(samples.reshape(N, N)), norm="forward"))


RINGING = abs(plain(examples.add_noise(PHANTOM.samples(K), 50)))


def test_the_ringing_of_a_magnitude_goes():
    ours, inside = unring(RINGING), FAR & (TRUTH > 0)
    assert (ours.shape, ours.dtype) == (RINGING.shape, RINGING.dtype)
    assert ours.min() >= 0
    assert relative_error(ours, TRUTH, inside) < 0.3 * relative_error(RINGING, TRUTH, inside)
    assert relative_error(ours, TRUTH) < relative_error(RINGING, TRUTH)


def test_with_its_signs_an_image_loses_most_of_its_error():
    signed = plain(examples.add_noise(PHANTOM.samples(K), 50)).real
    assert relative_error(unring(signed), TRUTH) < 0.3 * relative_error(signed, TRUTH)


def test_the_highest_frequency_is_not_left_to_the_prior_alone():
    """A scanner measures half of cos(πp), whose mean over a pixel is 2/π. The prior says 0."""
    stripes = 0.001 * (-1.0) ** np.arange(N)
    change = unring(RINGING + 1 + stripes / 2) - unring(RINGING + 1)
    close(change, np.broadcast_to((2 / np.pi * stripes + 0) / 2, (N, N)), 1e-8)


def test_dim_tissue_beside_a_bright_spot_stays():
    phantom = Phantom([Ellipse((0, 0), (0.4, 0.4), 0, 0.1), Ellipse((0.1, 0), (0.12, 0.07), 0.5, 0.9)])
    dim = abs(phantom.pixels(N) - 0.1) < 1e-9
    ringing = abs(plain(phantom.samples(K)))
    assert ringing[dim].min() < 0.03 < 0.08 < unring(ringing)[dim].min()


def test_a_bright_jagged_rim_digs_no_holes():
    rng = np.random.default_rng(0)
    image = 1 + (TRUTH > 0.5) * rng.uniform(5, 20, (N, N))
    assert unring(image, throw=False).min() >= 0.5


def test_a_smooth_image_gets_its_pixel_means():
    samples, means = bumps(K, N, seed=3)
    close(unring(plain(samples).real, throw=False), means, 1e-3)


def test_any_axes_and_one_choice_for_all_slices():
    stack = np.stack([0.5 * RINGING, RINGING, 0 * RINGING, np.nan * RINGING], axis=1)
    ours = unring(stack, (0, -1))
    close(ours[:, :3], unring(RINGING)[:, None] * np.array([0.5, 1, 0])[None, :, None], 1e-8)
    assert np.isnan(ours[:, 3]).all()


@pytest.mark.slow
def test_a_long_series_in_chunks_and_on_a_gpu(monkeypatch):
    monkeypatch.setattr(series, "_AT_ONCE", 3 * (2 * N) ** 2)
    monkeypatch.setattr(series, "_CALLS", 0)
    scales = np.linspace(1, 2, 50)
    close(unring(RINGING[..., None] * scales[None, None]), np.multiply.outer(unring(RINGING), scales), 1e-8)
    with as_on_a_gpu():
        close(unring(np.stack([RINGING, -RINGING], axis=-1))[..., 0], unring(RINGING), 1e-8)


def test_a_mask_stays_and_does_not_ring():
    mask = np.hypot(*np.indices((N, N)) - 19.0) < 11
    mask[20, 14] = False
    ours = unring(np.where(mask, RINGING, np.nan))
    assert (np.isfinite(ours) == mask).all()
    assert rms((ours - TRUTH)[mask]) < 0.8 * rms((RINGING - TRUTH)[mask])


@pytest.mark.parametrize("value", [-1e-4, 50, -50])
def test_an_odd_pixel_spoils_no_other(value):
    spoiled, others = RINGING.copy(), np.ones((N, N), bool)
    spoiled[3, 22], others[3, 22] = value, False
    ours = unring(spoiled)
    assert rms((ours - TRUTH)[others]) < 1.03 * rms((unring(RINGING) - TRUTH)[others])
    assert ours[3, 22] == pytest.approx(value, abs=0.05)


def test_whole_numbers_on_a_pedestal():
    ours = unring(np.round(1e6 + 1000 * RINGING).astype(np.int32))
    assert ours.dtype == np.float32
    assert rms((ours - 1e6) / 1000 - TRUTH) < 1.1 * rms(unring(RINGING) - TRUTH)


def test_a_complex_image_keeps_its_magnitude_and_its_phase():
    ours, inside = unring(plain(PHANTOM.samples(K - [0, 8]))), FAR & (TRUTH > 0.5)
    unwound = ours * np.exp(-2j * np.pi * 8 * (np.arange(N) / N - 0.5))[None]
    assert np.mean(unwound[inside] / TRUTH[inside]) == pytest.approx(1, abs=0.01)


def test_denoising_is_asked_for():
    noisy = plain(examples.add_noise(PHANTOM.samples(K), 20)).real
    assert rms(unring(noisy, denoise=1) - TRUTH) < 0.7 * rms(unring(noisy) - TRUTH)


DOUBTFUL = {
    "zero-filled": (abs(plain(PHANTOM.samples(K) * (abs(K).max(axis=1) < 12))), "acquired matrix"),
    "zero-filled along one axis": (abs(plain(PHANTOM.samples(K) * (abs(K[:, 1]) < 11))), "acquired matrix"),
    "splines": (zoom(RINGING[::2, ::2], 2), "acquired matrix"),
    "a phase in Siemens' units": (1303 * np.angle(plain(PHANTOM.samples(K - [2, 1]))), "complex image"),
    "a masked phase": (np.angle(plain(PHANTOM.samples(K - [2, 1]))) * (TRUTH > 0.2), "complex image"),
    "a phase beside its magnitude": (
        np.stack([1000 * RINGING, np.angle(plain(PHANTOM.samples(K - [2, 1])))], axis=-1),
        "complex image",
    ),
    "stripes": (RINGING + 0.2 + 0.2 * np.cos(np.indices((N, N)).T @ [11, 7] * 2 * np.pi / N), "spike"),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_what_cannot_be_unrung_gets_a_warning_with_the_remedy(name):
    pixels, remedy = DOUBTFUL[name]
    with pytest.warns(ReconstructionWarning, match=remedy):
        unring(pixels)


@pytest.mark.parametrize(
    ("pixels", "axes", "text"),
    [
        (RINGING[0], (0, 1), "two of its axes"),
        (RINGING, (0, -2), "two of its axes"),
        (RINGING, 0, "two axes"),
        (RINGING[:1], (0, 1), "no slice"),
        ("pixels", (0, 1), "numbers"),
    ],
)
def test_bad_input_is_named(pixels, axes, text):
    with pytest.raises(InputError, match=text):
        unring(pixels, axes)


@pytest.mark.slow
def test_it_works_under_jit_vmap_and_grad():
    small = plain(examples.add_noise(PHANTOM.samples(K), 30)).real[::2, ::2] + 1
    close(jax.jit(jax.vmap(unring))(np.stack([small, small.T]))[0], unring(small), 1e-7)

    @jax.jit
    def summary(pixels):
        return (unring(pixels) * np.cos(np.arange(400) ** 2).reshape(20, 20)).sum()

    direction = np.sin(np.arange(400) ** 2).reshape(20, 20)
    slope = (jax.grad(summary)(small) * direction).sum()
    assert slope == pytest.approx(difference(summary, small, direction, 1e-8), rel=0.01)


@pytest.mark.slow
@pytest.mark.skipif(not SHARED.exists(), reason="needs the shared scans")
@pytest.mark.parametrize("name", ["b0_dipy", "epi_head", "epi_partial_fourier"])
def test_a_measured_image_gets_no_holes_and_no_warning(name):
    image = nibabel.load(SHARED.parent / "formats" / f"{name}.nii.gz").get_fdata(dtype=np.float32)
    tissue = image > 0.5 * image.mean()
    assert (np.asarray(unring(image))[tissue] > 0.1 * image[tissue]).all()
