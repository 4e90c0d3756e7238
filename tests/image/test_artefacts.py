"""Samples that are no piecewise smooth object's get a warning, and good ones get none."""

import jax
import numpy as np
import pytest

from benchmarks.image_problems import SCANS
from jaxrecon import EdgeAdaptive, Frame, ReconstructionWarning, Status, examples, reconstruct_image, sampling

from .test_accuracy import PHANTOM, SHARED, K, M, Y, padded


def status(k, y):
    return Status(int(padded(k, y, method=Frame(), throw=False).status))


@pytest.mark.parametrize("pattern", [sampling.cartesian, sampling.radial, sampling.spiral])
@pytest.mark.parametrize("length", [1, 2])
def test_a_spike_is_reported(pattern, length):
    k = pattern(M)
    y = examples.add_noise(PHANTOM.samples(k), 30)
    assert status(k, y) == Status.OK
    first = np.linalg.norm(k - [-9, 15], axis=1).argmin()
    y[first : first + length] += 0.15j * abs(y).max()
    assert status(k, y) == Status.SPIKE


def test_its_remedy_works():
    spoiled = np.where((K == [7, 7]).all(axis=1), 0.3, Y)
    with pytest.warns(ReconstructionWarning, match="spike, give it weight 0"):
        reconstruct_image(K, spoiled)
    assert reconstruct_image(K, spoiled, weights=spoiled == Y).status == Status.OK


def lattice_of_discs():
    places = (np.arange(5) - 2) * 0.17
    return examples.Phantom([examples.Ellipse((a, b), (0.05, 0.05)) for a in places for b in places])


PEAKED = {
    "an echo off centre": examples.Phantom([examples.Ellipse((0, 0), (0.5, 0.5))]).samples(K - [9, 3]),
    "an offset under noise": examples.add_noise(1.0 * (K == 0).all(axis=1), 20),
    "a box along the axes": np.sinc(K * [0.5, 0.9]).prod(axis=1),
    "an array of discs": examples.add_noise(lattice_of_discs().samples(K), 40),
}


@pytest.mark.parametrize("name", PEAKED)
def test_an_objects_own_peaks_are_no_spikes(name):
    assert status(K, PEAKED[name]) == Status.OK


def test_zeros_that_were_not_measured_are_reported():
    assert status(K, Y * (K[:, 1] > -12)) == Status.INTERPOLATED
    assert status(K, Y * (K[:, 1] > -M)) == Status.OK


def test_a_point_that_outshines_the_rest_is_reported():
    point = np.exp(-2j * np.pi * K @ [0.113, -0.207]) / (2 * M) ** 2
    assert [status(K, Y + flux * point) for flux in (5, 200)] == [Status.OK, Status.POINT_MASS]


@pytest.mark.slow
def test_spokes_that_disagree_are_not_taken_for_a_large_object():
    k = sampling.radial(M)
    along = np.repeat(k[-1 :: -2 * M][::-1] / (M - 1), 2 * M, axis=0)
    delayed = examples.ellipses.samples((k + 0.15 * along * [1, -0.5]) * 0.8)
    assert padded(k, delayed, throw=False).status == Status.OK
    assert padded(0.75 * k, examples.ellipses.samples(k), throw=False).status == Status.OUTSIDE_DOMAIN


def test_a_result_that_is_not_finite_or_fits_nothing_is_never_ok():
    with jax.enable_x64(False):
        overflowing = reconstruct_image(K * 1e4, Y * 1e35, fov=1e-4, method=Frame(), throw=False)
    assert not np.isfinite(overflowing.values).all()
    assert overflowing.status == Status.DIVERGED
    flattened = reconstruct_image(K, Y + 2000 * (K == 0).all(axis=1), method=EdgeAdaptive(30), throw=False)
    assert flattened.status == Status.UNEXPLAINED


@pytest.mark.slow
@pytest.mark.skipif(not SHARED.exists(), reason="needs the shared scans")
@pytest.mark.parametrize("name", SCANS)
def test_a_good_scan_gets_no_warning(name):
    scan = np.load(SHARED / f"{name}.npz")
    assert reconstruct_image(scan["frequencies"], scan["samples"], throw=False).status == Status.OK
