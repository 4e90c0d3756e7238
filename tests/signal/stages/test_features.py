"""Blurred masses, steps and kinks."""

import jax
import numpy as np
import pytest

from jaxrecon import Hybrid, InputError, Piecewise
from jaxrecon._signal.stages.features import Features

from ...common import K, X, close, difference, hybrid

ROWS = np.array([[0.4, 1e-4, 0], [0.55, 4e-5, 1], [0.3, 2e-4, 2], [0.62, 0, 1], [0.2, 0, 2], [0, 0, -1]])


def test_the_transforms_are_those_of_the_values():
    features, k = Features.of(ROWS, np.float64(64)), np.append(K, [0, 1e-7, 0.01])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    x = ((np.arange(200)[:, None] + (nodes + 1) / 2) / 200 - 0.5).ravel()  # panels end at the sharp ones
    expected = (features.values(x) * np.tile(weights, 200)[None] / 400) @ np.exp(-2j * np.pi * np.outer(x, k))
    close(features.transforms(k), expected, 1e-12)


def test_the_slope_in_frequency_is_right_at_0():
    def total(k):
        return (Features.of(ROWS, np.float64(64)).transforms(k) * (1 + 2j)).real.sum()

    k = np.array([0.0, 1e-3, 0.02])
    assert jax.grad(total)(k).sum() == pytest.approx(difference(total, k, np.ones(3), 1e-3), rel=1e-7)


def test_a_hybrid_with_a_feature_is_exact_for_it():
    sigma = 0.004
    f = Piecewise([lambda x: x + np.exp(-(((x - 0.45) / sigma) ** 2) / 2)])
    close(hybrid(y=f.samples(K), method=Hybrid(features=[[0.45, sigma**2, 0]])).values, f(X), 1e-9)


@pytest.mark.parametrize("rows", [[0.5, 0, 1], [[1.5, 0, 1]], [[0.5, 0, 3]], [[0.5, np.nan, 1]]])
def test_bad_rows_are_refused(rows):
    with pytest.raises(InputError, match="features"):
        Hybrid(features=rows)
