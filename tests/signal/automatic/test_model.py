"""The model's fit is that of the method it chooses, and its rounds move the edges."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrecon import Piecewise, examples, reconstruct
from jaxrecon._signal.automatic.criterion import Criterion
from jaxrecon._signal.automatic.model.fit import fit_pieces
from jaxrecon._signal.problem.layout import Pieces
from jaxrecon._signal.stages.features import Features
from jaxrecon._signal.stages.polynomial import Basis, PolynomialSize

from ...common import K, X, close
from .common import band_of, noise, run

SOFT = Piecewise([1, lambda x: np.tanh(100 * (x - 0.7))], [0.3])
EDGES = np.array([-0.2, 0.23])
LINES = Piecewise([lambda x: x, 2, lambda x: 1 - 3 * x], EDGES, (-0.5, 0.5))


@eqx.filter_jit
def fitted(band, edges):
    basis = Basis(Pieces.between(edges), jnp.full(3, 3), PolynomialSize(3, 12), Features.of(None, band.m))
    return fit_pieces(
        band, band.weights, basis, jnp.zeros(12), Criterion(band.count, 2 * jnp.ones(()), 1), 0.0
    )


def test_a_step_takes_misplaced_edges_back():
    off = np.array([2e-6, -1e-6])
    close(fitted(band_of(K, LINES.samples(K)), EDGES + off).shifts, -off, 1e-9)


def test_noise_moves_no_edge_and_raises_no_degree():
    fit = fitted(band_of(K, LINES.samples(K) + 1e-4 * noise(129)), EDGES)
    assert not fit.shifts.any()
    assert fit.degrees.tolist() == [1, 0, 1]


@pytest.mark.parametrize(("f", "real"), [(examples.f2, False), (examples.f2, True), (SOFT, False)])
def test_a_noisy_result_is_that_of_its_method(f, real):
    order = np.random.default_rng(0).permutation(len(K))
    k, y = K[order], 7 * examples.add_noise(f.samples(K), 30)[order]
    options = {"weights": np.linspace(1, 1.3, len(k)), "real": real}
    result, _ = run(k, y, **options)
    again = reconstruct(k, y, X, edges=result.edges, method=result.method, **options)
    close(result.values, again.values, 1e-9)
    close(result.residual, again.residual, 1e-10)
