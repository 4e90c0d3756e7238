"""The building blocks, against closed forms and SciPy."""

import jax
import numpy as np
import pytest
from scipy import integrate, special

from jaxrecon import InputError, Piecewise, examples, sampling, theory
from jaxrecon._bessel import spherical_bessel
from jaxrecon._frame import DenseOmega, MatrixFreeOmega

from .common import BOX, K, box_samples, close


def test_spherical_bessel_functions_and_their_slopes():
    z = np.concatenate([[0, 1e-16, 1e-5], np.linspace(0.01, 90, 300)])
    values, slopes = jax.jit(lambda z: jax.jvp(lambda z: spherical_bessel(40, z), (z,), (np.ones(303),)))(z)
    orders = np.arange(41)[:, None]
    close(values, special.spherical_jn(orders, z), 1e-14)
    close(slopes, special.spherical_jn(orders, z, derivative=True), 1e-13)


def test_hdaf_is_the_incomplete_gamma_function():
    w, order = np.linspace(0, 1.5, 40), np.array([0, 1, 7, 16, 300])[:, None]
    close(theory.hdaf(w, order, 20.0), special.gammaincc(order + 1, (20 * w) ** 2 / 2), 1e-12)


@pytest.mark.parametrize("x", [0.0, 0.4, 1.7])
def test_mollifier_is_the_transform_of_the_filter(x):
    def integrand(w):
        return 2 * special.gammaincc(6, (4 * w) ** 2 / 2) * np.cos(2 * np.pi * w * x)

    close(theory.mollifier(x, 5, 4.0), integrate.quad(integrand, 0, 5)[0], 1e-10)


def test_both_forms_of_omega_are_the_sinc_matrix():
    expected, a = np.sinc(K[:, None] - np.arange(-40, 41)), np.exp(1j * np.arange(81.0) ** 2)
    weights = np.linspace(1, 2, len(K))

    @jax.jit
    def products(k):
        dense, free = DenseOmega(k, 40), MatrixFreeOmega(k, 40, 65)
        return dense.matrix, dense.gram(weights), free.forward(a), free.transpose(expected @ a)

    truths = expected, expected.T * weights @ expected, expected @ a, expected.T @ expected @ a
    for actual, truth in zip(products(K), truths, strict=True):
        close(actual, truth, 1e-12)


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
