"""`tune` and `Layer`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrecon
from benchmarks import learning
from benchmarks.problems import X, errors
from jaxrecon import Filter, Hybrid, Layer, examples, sampling

from ..common import EDGES, K, Y, close, hybrid, rms


@pytest.mark.slow
def test_the_published_method_is_tuned_into_a_convergent_one():
    k, f = sampling.uniform(256), examples.f2
    tuned = jaxrecon.tune(Hybrid.published(256), k, f.samples(k), X, f(X), edges=EDGES)
    assert (tuned.method.variant, tuned.method.extrapolation_degree) == ("smoothed", 10)
    values = hybrid(k, f.samples(k), method=tuned.method).values
    assert errors(values, f)[0] < 1e-5
    assert tuned.losses[-1] == pytest.approx(rms(values - f(X)) ** 2, rel=1e-3)


@pytest.mark.slow
def test_tuning_helps_on_unseen_signals_with_targets_and_without():
    k = sampling.jittered(128)
    (y, truth), (unseen, expected) = (learning.family(k, 24, 30, seed) for seed in (0, 1))
    tuned = [
        jaxrecon.tune(Hybrid(noise=0), k, y, X, targets, edges=EDGES, steps=20, starts=2)
        for targets in (truth, None)
    ]
    start, known, blind = (
        rms(hybrid(k, unseen, method=m).values - expected)
        for m in (Hybrid(noise=0), *(t.method for t in tuned))
    )
    assert known < 0.75 * start
    assert start - blind > (start - known) / 2
    assert tuned[1].losses[0] == pytest.approx(tuned[0].losses[0], rel=0.2)


@pytest.mark.slow
def test_a_prior_is_tuned_without_targets_though_the_method_is_not_linear():
    k, start = sampling.jittered(128), Hybrid(spread=5.0, cycles=8.0)
    (y, truth), (unseen, expected) = (learning.family(k, 32, 30, seed) for seed in (0, 1))
    tuned = jaxrecon.tune(start, k, y, X, edges=EDGES, steps=20, starts=1)
    assert tuned.losses[0] == pytest.approx(rms(hybrid(k, y, method=start).values - truth) ** 2, rel=0.3)
    before, after = (rms(hybrid(k, unseen, method=m).values - expected) for m in (start, tuned.method))
    assert after < 0.8 * before


@pytest.mark.slow
def test_own_loss_optimiser_edges_and_batches():
    edges = np.array([[0.2, 0.5], [0.4, 1.0], [0.3, 0.8]])
    signals = [examples.random_signal(row[row < 1], seed=i) for i, row in enumerate(edges)]
    y, truth = examples.add_noise([f.samples(K) for f in signals], 20), np.array([f(X) for f in signals])
    options = {"loss": lambda v, t: jnp.mean(abs(v.real - t)), "optimizer": optax.sgd(1.0), "batch_size": 2}
    tuned = jaxrecon.tune(
        Filter(), K, y, X, truth, edges=edges, free=["kappa"], starts=1, steps=10, **options
    )
    values = [
        hybrid(y=row, edges=e, method=tuned.method).values.real for row, e in zip(y, edges, strict=True)
    ]
    assert tuned.losses[-1] == pytest.approx(np.mean(abs(np.array(values) - truth)))
    assert tuned.losses[-1] < tuned.losses[0]
    assert tuned.method.alpha == Filter().alpha


def test_a_wild_optimiser_leaves_the_start():
    tuned = jaxrecon.tune(
        Filter(),
        K,
        Y,
        X,
        hybrid(method=Filter(6.0)).values,
        edges=EDGES,
        optimizer=optax.sgd(-1e9),
        starts=1,
        steps=3,
    )
    assert (tuned.method.alpha, tuned.method.kappa) == (Filter().alpha, Filter().kappa)
    assert tuned.losses == pytest.approx(tuned.losses[0], rel=1e-12)


def test_a_layer_starts_as_its_method_and_exposes_only_what_is_trainable():
    layer = Layer(K, X, edges=EDGES)
    close(layer(Y), hybrid().values, 1e-12)
    assert [leaf.shape for leaf in jax.tree.leaves(layer)] == [(), (), ()]
    for offset in (-1e3, 1e3):
        moved = jax.tree.map(lambda leaf, offset=offset: leaf + offset, layer)
        assert 0 < moved.method.delta < 0.5
        assert 0 < moved.method.alpha < np.inf
        close(moved.frequencies, K, 0)


def test_a_layer_is_saved_like_any_module(tmp_path):
    layer = jax.tree.map(
        lambda leaf: leaf + 0.5, Layer(K, X, edges=EDGES, trainable=["alpha", "frequencies"])
    )
    eqx.tree_serialise_leaves(tmp_path / "layer.eqx", layer)
    loaded = eqx.tree_deserialise_leaves(
        tmp_path / "layer.eqx", Layer(K, X, edges=EDGES, trainable=["alpha", "frequencies"])
    )
    close(loaded.frequencies, K + 0.5, 0)
    assert loaded.method.alpha == pytest.approx(2 * np.pi * np.exp(0.5))


@pytest.mark.slow
def test_a_network_does_better_on_the_layer_than_on_plain_fourier():
    assert learning.network_error(Hybrid(), steps=60) < 0.8 * learning.network_error(
        jaxrecon.Frame(), steps=60
    )


@pytest.mark.slow
def test_learned_frequencies_beat_their_start():
    before, after = learning.sampling_errors(steps=60)
    assert after < 0.9 * before
