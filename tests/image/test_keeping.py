"""By default an image keeps its samples. Denoising is a choice, and phase dims nothing."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pytest

from benchmarks.image_problems import FaintDiscs, far_from_edges, predicted, relative_error
from jaxrecon import Auto, EdgeAdaptive, Frame, InputError, examples, files, reconstruct_image, sampling

from ..common import close, rms
from .test_accuracy import FAR, PHANTOM, SIZE, TRUTH, K, M, Y, coils, padded


def test_on_a_lattice_the_samples_are_kept_to_rounding():
    close(predicted(K, reconstruct_image(K, Y).values), Y, 1e-9)


@pytest.mark.parametrize("pattern", [sampling.radial, sampling.spiral])
@pytest.mark.slow
def test_off_it_they_are_fitted_as_well_as_by_least_squares(pattern):
    k = pattern(M)
    y = examples.add_noise(PHANTOM.samples(k), 20)
    kept, plain, denoised = (padded(k, y, method=m).residual for m in (None, Frame(), Auto(denoise=1)))
    assert kept**2 - plain**2 < 0.1 * (denoised**2 - plain**2)


def test_and_so_they_are_through_coils():
    k = K[K[:, 0] % 2 == 0]
    maps, y = coils(k, 20)
    kept, plain = (reconstruct_image(k, y, SIZE, sensitivities=maps, method=m) for m in (None, Frame()))
    assert kept.residual < 1.05 * plain.residual
    assert relative_error(kept.values, TRUTH, FAR) < 0.5 * relative_error(plain.values, TRUTH, FAR)


@pytest.mark.parametrize("pattern", [sampling.cartesian, sampling.radial, sampling.spiral])
def test_faint_discs_keep_their_contrast(pattern):
    k, discs = pattern(M), FaintDiscs(M)
    ours, plain = (
        discs.contrast([padded(k, y, method=method).values for y in discs.samples(k, 30)])
        for method in (None, Frame())
    )
    assert 0.9 < ours / plain < 1.15


def test_a_noisy_channel_does_not_spoil_the_others():
    samples = np.stack([Y, 1j * Y, examples.add_noise(Y, 5, seed=1)])
    ours, alone = reconstruct_image(K, samples), reconstruct_image(K, Y)
    assert relative_error(ours.values[0], TRUTH) < 1.2 * relative_error(alone.values, TRUTH)
    assert ours.residual < 1e-9


@pytest.mark.slow
def test_denoising_grows_with_no_jump():
    shares = [0, 1e-4, 0.25, 0.5, 0.75, 1 - 1e-4, 1]
    images = [reconstruct_image(K, Y, method=Auto(denoise=share)) for share in shares]
    steps = [rms(b.values - a.values) for a, b in itertools.pairwise(images)]
    assert (np.array(steps) < 3 * np.diff(shares) * rms(images[-1].values - images[0].values)).all()
    assert (np.diff([image.residual for image in images]) > 0).all()
    close(reconstruct_image(K, Y, method=images[3].method).values, images[3].values, 1e-9)


@pytest.mark.parametrize("denoise", [-0.1, 1.5, np.nan, "much"])
def test_denoise_is_a_share(denoise):
    for method in (Auto, EdgeAdaptive):
        with pytest.raises(InputError, match="`denoise`"):
            method(denoise=denoise)


@pytest.mark.parametrize("method", [Auto(denoise=1), EdgeAdaptive(denoise=0), EdgeAdaptive(denoise=0.3)])
def test_denoise_is_stored(method, tmp_path):
    files.save_method(tmp_path / "m.json", method)
    assert eqx.tree_equal(files.load_method(tmp_path / "m.json"), method)


@pytest.mark.parametrize("denoise", [0, 0.5, 1])
def test_single_precision_stays_single(denoise):
    def run(y):
        return reconstruct_image(K.astype("f4"), y, (30, 30), method=Auto(denoise=denoise))

    leaves = jax.tree.leaves(jax.eval_shape(run, np.stack([Y, Y]).astype("c8")))
    assert {leaf.dtype.name for leaf in leaves} == {"complex64", "float32", "int32"}


@pytest.mark.slow
def test_a_large_offset_does_no_harm_in_float32():
    offset = 3000 * (K == 0).all(axis=1)
    with jax.enable_x64(False):
        without, with_it = (reconstruct_image(K, y).values for y in (Y, Y + offset))
    close(with_it - 3000, without, 0.01)


def test_a_phase_that_winds_does_not_dim_coarse_pixels():
    """A plain mean over these pixels would lose 1 - sinc(11/48) sinc(6/48), which is 11%."""
    y, truth = PHANTOM.samples(K - [11, -6]), PHANTOM.pixels(2 * M)
    image, plain = (reconstruct_image(K, y, 2 * M, method=method) for method in (None, Frame()))
    inside = FAR[::2, ::2] & (truth > 0.5)
    for magnitude in (abs(image.values), image.magnitude, plain.magnitude):
        assert np.mean(magnitude[inside] / truth[inside]) == pytest.approx(1, abs=0.01)


ROUGH_PHASES = {
    "a pole": lambda z: np.angle(z - 0.11 + 0.06j),
    "flips of the sign": lambda z: np.pi * (z.real + 0.3 * z.imag > 0.04),
    "chance": lambda z: np.random.default_rng(0).uniform(0, 2 * np.pi, z.shape),
}


@pytest.mark.parametrize("name", ROUGH_PHASES)
@pytest.mark.slow
def test_a_rough_phase_of_the_maps_changes_only_the_phase_of_the_image(name):
    k, line = K[K[:, 0] % 2 == 0], np.arange(20) / 20 - 0.5
    maps, y = coils(k, 20)
    shared = np.exp(1j * ROUGH_PHASES[name](line[:, None] + 1j * line))
    smooth, rough = (reconstruct_image(k, y, SIZE, sensitivities=m).values for m in (maps, maps * shared))
    close(abs(rough), abs(smooth), 1e-3)
    both = np.s_[::24, ::24], np.s_[::5, ::5]  # the pixels that the two grids share
    close(rough[both[0]] * shared[both[1]], smooth[both[0]], 1e-3)


def test_noise_is_not_sharpened_into_specks():
    k = sampling.cartesian(32)
    clean = examples.ellipses.samples(k)
    noisy = examples.add_noise(clean, 20)
    error = abs(reconstruct_image(k, noisy).values - examples.ellipses.pixels(128))
    # Of so many pixels of Gaussian noise, the largest is about 3.2 times the rms.
    assert error[far_from_edges(examples.ellipses, 128, 1 / 64)].max() < 4 * np.linalg.norm(noisy - clean)
