"""Each signal of a batch may have its own edges, frequencies and weights."""

import jax
import numpy as np
import pytest

import jaxrecon
from jaxrecon import Filter, Frame, Hybrid, InputError, Piecewise, Status, reconstruct, sampling

from ..common import close, difference

X = (np.arange(60) + 0.5) / 60
K = np.array([sampling.jittered(32, seed=seed) for seed in range(3)]) * [[1], [0.9], [0.7]]
EDGES = np.array([[0.7, 0.3], [0.45, 1.0], [0.2, 0.55]])
SIGNALS = [Piecewise([np.exp, -1, np.sin][: 1 + sum(row < 1)], np.sort(row[row < 1])) for row in EDGES]
Y = np.array([f.samples(k) for f, k in zip(SIGNALS, K, strict=True)])
TRUTH = np.array([f(X) for f in SIGNALS])


def test_own_edges_and_frequencies_give_the_truth():
    result = reconstruct(K, Y, X, edges=EDGES, method=Hybrid())
    close(result.values, TRUTH, 1e-9)
    close(result.edges, np.sort(EDGES), 0)


def test_signals_share_their_row_along_an_axis_of_size_1():
    gains = np.array([1, 2j])
    coils = reconstruct(K[:, None], Y[:, None] * gains[:, None], X, edges=EDGES[:, None], method=Hybrid())
    close(coils.values, TRUTH[:, None] * gains[:, None], 1e-9)
    assert (coils.edges.shape, coils.status.shape) == ((3, 1, 2), (3, 2))
    weights = np.ones((2, 1, K.shape[1]))
    repeats = reconstruct(
        K[None], gains[:, None, None] * Y, X, edges=EDGES[None], weights=weights, method=Hybrid()
    )
    close(repeats.values, gains[:, None, None] * TRUTH, 1e-9)


def test_edges_are_found_for_own_frequencies():
    result = reconstruct(K, Y, X)
    close(result.values, TRUTH, 1e-8)
    close(result.edges, np.sort(EDGES), 1e-9)


@pytest.mark.slow
def test_auto_takes_own_edges_and_find_edges_own_guesses():
    close(reconstruct(K, Y, X, edges=EDGES).values, TRUTH, 1e-8)
    close(jaxrecon.find_edges(K, Y, guess=EDGES - 0.01 * (EDGES < 1)).locations, np.sort(EDGES), 1e-9)


def test_ragged_patterns_are_padded_with_weights_of_0():
    weights = np.arange(K.shape[1]) < np.array([[65], [60], [65]])
    k, y = np.where(weights, K, np.nan), np.where(weights, Y, np.nan)
    values = reconstruct(k, y, X, weights=weights, method=Frame(), throw=False).values
    close(values[1], reconstruct(K[1, :60], Y[1, :60], X, method=Frame(), throw=False).values, 1e-10)


def test_a_bad_row_is_named_and_spoils_no_other():
    edges, k = EDGES.copy(), K.copy()
    edges[1, 1], k[2, 5] = 1.5, np.nan
    result = reconstruct(k, Y, X, edges=edges, method=Hybrid(), throw=False)
    assert (result.status & Status.ERROR).tolist() == [0, Status.BAD_EDGES, Status.BAD_FREQUENCIES]
    close(result.values[0], TRUTH[0], 1e-9)
    with pytest.raises(InputError, match=r"edges\[1, 1\] is 1.5"):
        reconstruct(K, Y, X, edges=edges, method=Hybrid())
    with pytest.raises(InputError, match=r"frequencies\[2, 5\] is nan"):
        reconstruct(k, Y, X, edges=EDGES, method=Hybrid())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: reconstruct(K, Y, X, edges=EDGES[:2]), r"`edges` has shape \(2, 2\).*\(3,\) in front"),
        (lambda: reconstruct(K, np.stack([Y] * 3), X), r"`frequencies`.*\(3, 3\) in front"),
        (lambda: reconstruct(K[0], Y[0], X, edges=EDGES), "no batch of samples"),
        (lambda: jaxrecon.plan(K[0], X, edges=EDGES), "no batch of samples"),
        (lambda: jaxrecon.find_edges(K, Y, joint=True), "one row of `frequencies`"),
        (lambda: reconstruct(sampling.cartesian(2), np.ones(16), X), "reconstruct_image"),
    ],
)
def test_a_shape_that_fits_no_batch_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.slow
def test_derivatives_in_each_signals_own():
    def energy(own):
        return (abs(reconstruct(own[0], Y, X, edges=own[1], method=Filter()).values) ** 2).sum()

    point, direction = (K, EDGES - 0.013), (np.cos(K), np.sin(9 * EDGES))
    slope = sum(map(np.vdot, jax.jit(jax.grad(energy))(point), direction))
    assert slope == pytest.approx(difference(jax.jit(energy), point, direction, 1e-6), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("targets", [TRUTH, None], ids=["targets", "none"])
def test_tune_takes_own_frequencies(targets):
    def error(method):
        return np.mean(abs(reconstruct(K, y, X, edges=EDGES, method=method).values - TRUTH) ** 2)

    y = jaxrecon.examples.add_noise(Y, 30)
    tuned = jaxrecon.tune(Filter(), K, y, X, targets, edges=EDGES, steps=10, starts=1)
    assert error(tuned.method) < error(Filter())
    assert targets is None or tuned.losses[-1] == pytest.approx(error(tuned.method))
