"""Three dimensions: an ellipsoid in closed form, pixels that ring, and files."""

import nibabel
import numpy as np
import pytest

from benchmarks.volume_problems import ellipsoid_samples, ellipsoid_voxels, lattice, spokes
from jaxrecon import Auto, EdgeAdaptive, Frame, InputError, files, reconstruct_image, unring

from ..common import close, rms
from .common import draw

CELLS = (14, 16, 12)
K = lattice(*CELLS)


def assert_no_ringing(k, method, margin, bound=0.01):
    ours, plain = (
        np.asarray(reconstruct_image(k, ellipsoid_samples(k), method=m).values) for m in (method, Frame())
    )
    truth, far = ellipsoid_voxels(ours.shape, margin)
    assert rms((ours - truth)[far]) < 0.1 * rms((plain - truth)[far])
    for axis in range(3):
        line = tuple(slice(None) if other == axis else n // 2 for other, n in enumerate(ours.shape))
        assert (
            abs(ours - truth)[line][far[line]].max() < bound < abs(plain - truth)[line][far[line]].max() / 3
        )


def test_an_ellipsoid_on_a_lattice_rings_along_no_axis():
    assert_no_ringing(K, Auto(), 1 / 14)


def test_noise_is_not_sharpened_into_specks():
    noise = 0.03 * draw(len(K)) / np.sqrt(2 * len(K))
    values = reconstruct_image(K, ellipsoid_samples(K) + noise).values
    truth, far = ellipsoid_voxels(values.shape, 1 / 14)
    assert abs(values - truth)[far].max() < 4.5 * 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "bound"), [(Auto(), 0.01), (EdgeAdaptive(), 0.02)], ids=["Auto", "EdgeAdaptive"]
)
def test_nor_does_one_on_spokes(method, bound):
    assert_no_ringing(spokes(8, 400, 16), method, 1 / 16, bound)


@pytest.mark.slow
def test_a_large_volume_has_its_noise_found_in_a_block():
    k = lattice(40, 40, 40).astype("f4")
    samples = (ellipsoid_samples(k) + 2e-5 * draw(len(k)) / np.sqrt(2)).astype("c8")
    image = reconstruct_image(k, samples)
    assert image.noise == pytest.approx(2e-5, rel=0.15)
    assert image.residual < 1e-5
    truth, far = ellipsoid_voxels((80,) * 3, 1 / 40)
    assert rms((image.values - truth)[far]) < 1.1 * 2e-5 * np.sqrt(len(k))


@pytest.mark.slow
def test_coils_make_up_for_missing_lines():
    k, x = K[(K[:, 1] % 2 == 0) | (abs(K[:, 1]) < 3)], (np.arange(9) - 4) / 9
    cycles = np.array([[0, 0.5, 0], [0.2, -0.5, 0]])  # a map that is a wave shifts the spectrum
    points = np.stack(np.meshgrid(x, x, x, indexing="ij"), axis=-1)
    maps = np.moveaxis(np.exp(2j * np.pi * points @ cycles.T), -1, 0)
    samples = np.stack([ellipsoid_samples(k - shift) for shift in cycles])
    image = reconstruct_image(k, samples, sensitivities=maps, method=EdgeAdaptive(), real=True)
    truth, far = ellipsoid_voxels(image.values.shape, 1 / 14)
    assert rms((image.values - truth)[far]) < 0.005


def test_unring_takes_three_axes():
    spectrum = np.fft.ifftshift(ellipsoid_samples(K).reshape(CELLS))
    ringing = np.fft.fftshift(np.fft.ifftn(spectrum, norm="forward"))
    truth, far = ellipsoid_voxels(CELLS, 1 / 14)
    ringing[0, 0, 0], far[0, 0, 0] = np.nan, False
    result = np.asarray(unring(ringing[:, None], axes=(0, 2, 3)))[:, 0]
    assert np.argwhere(np.isnan(result)).tolist() == [[0, 0, 0]]
    assert rms((result - truth)[far]) < 0.2 * rms((ringing - truth)[far])


def test_a_volume_is_written_with_each_axis_in_its_place(tmp_path):
    samples = np.array([1, 2])[:, None, None] * ellipsoid_samples(K)
    image = reconstruct_image(K / [2, 3, 4], samples, CELLS, fov=(2, 3, 4), method=Frame())
    for suffix in (".h5", ".nii", ".cfl"):
        files.write_image(tmp_path / f"volume{suffix}", image)

    stored = files.read_result(tmp_path / "volume.h5")
    np.testing.assert_array_equal(stored["values"], image.values)
    np.testing.assert_array_equal(stored["x2"], image.x[2])
    nifti = nibabel.load(tmp_path / "volume.nii")
    close(nifti.get_fdata(), np.moveaxis(image.magnitude, 0, -1), 1e-6)
    close(nifti.header.get_sform() @ [1, 2, 3, 1], [image.x[0][1], image.x[1][2], image.x[2][3], 1], 1e-6)
    pair = np.fromfile(tmp_path / "volume.cfl", "c8").reshape(*CELLS, 2, order="F")
    close(pair, np.moveaxis(image.values[:, 0], 0, -1), 1e-6)


def test_a_flat_pattern_is_no_volume():
    with pytest.raises(InputError, match="Column 2 of `frequencies` is constant"):
        reconstruct_image(K * [1, 1, 0], np.ones(len(K)))
    with pytest.raises(InputError, match="too thin"):
        unring(np.ones((8, 8, 2)), axes=(0, 1, 2))
