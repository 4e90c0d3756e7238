"""Least squares are right by either way, and the model's fit is that of the method it chooses."""

import jax
import numpy as np
import pytest

from jaxrecon import Piecewise, examples, reconstruct
from jaxrecon._signal.automatic.squares import Squares

from ...common import K, X, close
from .common import noise, run

SOFT = Piecewise([1, lambda x: np.tanh(100 * (x - 0.7))], [0.3])


@pytest.mark.parametrize(("gap", "expected_sound"), [(1.0, True), (1e-4, False), (0.0, False)])
def test_columns_that_are_nearly_the_same_go_to_qr(gap, expected_sound):
    matrix, y = noise(160).reshape(4, 40), noise(40, seed=1)
    matrix[1], matrix[3] = matrix[0] + gap * matrix[1], 0
    used, weights, ridges = np.arange(4) < 3, np.linspace(1, 2, 40), np.full(4, 1e-6)
    fit, sound = jax.jit(lambda matrix: Squares(matrix, used, weights, ridges).solve(y[None]))(matrix)
    stacked = np.vstack([(matrix * weights**0.5).T, np.diag(ridges**0.5)])
    coefficients, misfit, *_ = np.linalg.lstsq(stacked, np.r_[y * weights**0.5, np.zeros(4)])
    assert sound == expected_sound
    close(fit.coefficients[0], coefficients, 1e-8)
    close(fit.misfit, misfit, 1e-10)


@pytest.mark.parametrize(("f", "real"), [(examples.f2, False), (examples.f2, True), (SOFT, False)])
def test_a_noisy_result_is_that_of_its_method(f, real):
    order = np.random.default_rng(0).permutation(len(K))
    k, y = K[order], 7 * examples.add_noise(f.samples(K), 30)[order]
    options = {"weights": np.linspace(1, 1.3, len(k)), "real": real}
    result, _ = run(k, y, **options)
    again = reconstruct(k, y, X, edges=result.edges, method=result.method, **options)
    close(result.values, again.values, 1e-9)
    close(result.residual, again.residual, 1e-10)
