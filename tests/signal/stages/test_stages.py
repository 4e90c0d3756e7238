"""The building blocks, against closed forms and SciPy."""

import jax
import numpy as np
import pytest
from scipy import integrate, special

from jaxrecon import theory
from jaxrecon._signal.stages.omega import DenseOmega, MatrixFreeOmega

from ...common import K, close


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
