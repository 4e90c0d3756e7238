"""`jaxrecon image` finds the coils' maps in a scan that needs them."""

import numpy as np
import pytest

from benchmarks.image_problems import through_coils
from jaxrecon import Status, examples, sampling
from jaxrecon._cli.coils import has_gaps
from jaxrecon.files import Slice, open_scan

from ..common import close, rms
from ..files.scanners import readout, write_mrd, xml

N, METHOD = 32, "--method edge-adaptive"
K = sampling.cartesian(N // 2)
CENTRE, EVEN = abs(np.arange(N) - N / 2 + 0.5) < 6, np.arange(N) % 2 == 0


def spectra(phantom, coils=4):
    return through_coils(phantom, K, coils)[0].reshape(coils, N, N).astype("c8")


def error(coils=4):
    truth = through_coils(examples.ellipses, K, coils, 2 * N)[1] * examples.ellipses.pixels(2 * N)
    values = np.load("o.npz")["values"]
    assert values.shape == truth.shape
    scale = np.vdot(values, truth).real / np.vdot(values, values).real  # ISMRMRD counts in millimetres
    return rms(scale * values - truth) / rms(truth)


def test_separate_calibration_lines_of_another_contrast_are_used_for_the_maps_alone(run):
    image, other = spectra(examples.ellipses), 3j * spectra(examples.random_image(seed=1))
    other += 2 * image
    readouts = [readout(other[..., i], flags=[20], kspace_encode_step_1=i) for i in np.flatnonzero(CENTRE)]
    readouts += [readout(image[..., i], kspace_encode_step_1=i) for i in np.flatnonzero(EVEN)]
    write_mrd("a.h5", readouts, xml((N, N, 1)))
    printed = run(f"image a.h5 -o o.npz {METHOD}").err
    assert "sensitivities were estimated" in printed
    assert "warning" not in printed
    assert error() < 0.06


@pytest.mark.slow
def test_many_coils_keep_their_axis(run):
    np.save("k.npy", spectra(examples.ellipses, 16) * (CENTRE | (np.arange(N) % 3 == 1)))
    run(f"image k.npy -o o.npz {METHOD}")
    assert error(16) < 0.06


def test_without_a_centre_the_message_says_what_is_missing(run):
    np.save("k.npy", spectra(examples.ellipses) * EVEN)
    assert "by 1 frequencies, and needs 8" in run("image k.npy -o o.npz --method frame").err
    assert np.load("o.npz")["status"] & Status.UNDERSAMPLED


@pytest.mark.parametrize(
    ("k", "gaps"),
    [
        (K, False),
        (K[K[:, 1] > -5], False),
        (K[np.hypot(*K.T) < 16], False),
        (sampling.radial(64), False),
        (sampling.radial(64, spokes=101), False),
        (sampling.spiral(32), False),
        (K[(K[:, 1] % 2 == 0) | (abs(K[:, 1]) < 12)], True),
        (sampling.radial(32, spokes=25), True),
    ],
)
def test_only_gaps_between_the_samples_call_for_maps(k, gaps):
    assert has_gaps(Slice(k / 3, np.ones((2, len(k)))), (3, 3)) == gaps


def test_a_slab_whose_calibration_lines_fill_only_its_middle(tmp_path):
    """The slices are those of all 8 partitions, though the lines have 4."""
    image, lines = spectra(examples.ellipses), np.flatnonzero(CENTRE)
    places = [(i, step, [20]) for i in lines for step in range(2, 6)]
    places += [(i, step, []) for i in np.flatnonzero(EVEN) for step in range(8)]
    readouts = [
        readout(image[..., i] * (step - 3), flags=flags, kspace_encode_step_1=i, kspace_encode_step_2=step)
        for i, step, flags in places
    ]
    with open_scan(write_mrd(tmp_path / "a.h5", readouts, xml((N, N, 8), (200, 200, 40)))) as scan:
        calibration = scan._calibration((5,))
    gain = np.arange(-1, 3) @ np.exp(2j * np.pi * np.arange(-2, 2) / 8)
    down, across = np.round(200 * calibration.frequencies).astype(int).T + N // 2
    assert set(across) == set(lines)
    close(calibration.samples, gain * image[:, down, across], 1e-5)
