"""What the model does not explain is kept."""

import numpy as np
import pytest

from jaxrecon import Frame, Piecewise, Status, examples

from ...common import K, X, rms
from .common import noise, run

HALF = np.arange(129.0)


def over_frame(f, k, snr_db=np.inf, **options):
    y = examples.add_noise(f.samples(k), snr_db)
    (ours, _), (plain, _) = run(k, y, **options), run(k, y, method=Frame(), **options)
    return rms(ours.values - f(X)) / rms(plain.values - f(X)), ours


@pytest.mark.parametrize(("count", "left"), [(5, 0.2), (16, 0.5)])
def test_the_lines_of_a_real_spectrum_keep_their_areas(count, left):
    rng, q = np.random.default_rng(count), left ** (1 / 128)
    at, sizes = (np.arange(count) + rng.uniform(0.3, 0.7, count)) / count, rng.uniform(0.3, 1, count)
    y = np.exp(-2j * np.pi * np.outer(HALF, at)) @ sizes * q**HALF + 0.01 * noise(129)
    truth = (
        (1 - q**2) / (1 - 2 * q * np.cos(2 * np.pi * (X[:, None] - at)) + q**2) @ sizes
    )  # Poisson's kernel
    result, _ = run(HALF, y, real=True)
    near = abs(X - at[:, None]) < 3 / 128
    assert result.method.carrier is None
    plain = (np.exp(2j * np.pi * np.outer(X, HALF)) @ (y * np.where(HALF == 0, 1, 2))).real
    ours, theirs = (abs(near @ values / (near @ truth) - 1).max() for values in (result.values, plain))
    assert ours < theirs + 0.02


@pytest.mark.parametrize("rates", [[47.6], [61.4], [21.3, 38.8]])
@pytest.mark.parametrize("snr_db", [np.inf, 30])
def test_a_fast_tone_is_no_noise(rates, snr_db):
    f = Piecewise([lambda x: np.sin(2 * np.pi * np.multiply.outer(x, rates) + 1).sum(axis=-1)])
    ratio, result = over_frame(f, K, snr_db)
    assert ratio < 1.15
    assert not result.status & Status.UNEVEN_NOISE


def test_a_tone_close_to_one_sample_is_no_bad_sample():
    ratio, result = over_frame(Piecewise([lambda x: np.cos(2 * np.pi * 90.1 * x)]), HALF, 50, real=True)
    assert result.weights.all()
    assert ratio < 1.15


def test_steep_ends_are_followed():
    ratio, _ = over_frame(Piecewise([lambda x: 1 / (1 + 90 * x) + 1 / (1 + 70 * (1 - x))]), K)
    assert ratio < 0.2
