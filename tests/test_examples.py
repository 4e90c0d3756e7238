"""Test signals, patterns and noise, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import integrate

from jaxrecon import InputError, Piecewise, examples, sampling

from .common import BOX, box_samples, close


def test_samples_of_a_piecewise_function_are_exact():
    k = np.array([-4000.3, -2.5, 0, 1e-9, 17.25])
    close(BOX.samples(k), box_samples(k), 1e-14)
    rate = 2 + 30j - 2j * np.pi * k
    close(
        Piecewise([lambda x: np.exp((2 + 30j) * x)], domain=(-1, 0.5)).samples(k),
        (np.exp(rate / 2) - np.exp(-rate)) / rate,
        1e-13,
    )


@pytest.mark.parametrize("name", ["f1", "f2", "hard", "packet"])
def test_examples_agree_with_quadrature(name):
    f = getattr(examples, name)
    expected = integrate.quad(
        lambda x: f(x) * np.exp(-2j * np.pi * 7.3 * x),
        0,
        1,
        points=f.edges,
        complex_func=True,
        limit=300,
        epsabs=1e-12,
    )
    close(f.samples([7.3]), [expected[0]], 1e-11)


def test_sampling_patterns_follow_the_paper():
    j = np.arange(1, 33)
    close(sampling.log(32)[33:], np.exp(-0.001 + (0.001 + np.log(32)) / 31 * (j - 1)), 1e-12)
    close(sampling.log(32), -sampling.log(32)[::-1], 0)
    close(sampling.jittered(32), np.arange(-32, 33) + np.random.default_rng(0).uniform(-0.25, 0.25, 65), 0)


def test_noise_has_the_stated_level():
    assert np.std(examples.add_noise(np.full(20_000, 3.0), 20)) == pytest.approx(0.3, rel=0.02)


@pytest.mark.parametrize(
    "call",
    [lambda: Piecewise([0, 1]), lambda: Piecewise([0, 1, 0], [0.5, 0.2]), lambda: sampling.uniform(2.5)],
)
def test_bad_test_data_is_refused(call):
    with pytest.raises(InputError):
        call()
