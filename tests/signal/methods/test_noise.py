"""`Hybrid` in noise: the prior, the gauged noise and detail, and the error bars."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrecon
from benchmarks.noise import K, X, family
from jaxrecon import (
    Auto,
    Filter,
    Frame,
    Hybrid,
    InputError,
    Piecewise,
    ReconstructionWarning,
    examples,
    files,
)

from ...common import close, difference, rms

COUNT = 48


def run(y, edges, method=None, **options):
    options = {"real": True, "weights": np.ones(y.shape), "throw": False} | options
    return jaxrecon.reconstruct(K, y.astype(complex), X, edges=edges, method=method or Hybrid(), **options)


def plain_noise(snr_db, truth):
    """What a Fourier sum passes on, by Parseval's theorem; half of it, for a real signal."""
    return 10 ** (-snr_db / 20) * rms(truth) / 2**0.5


@pytest.mark.parametrize(("name", "share"), [("slow", 0.45), ("fast", 0.6), ("packets", 0.9)])
def test_much_of_the_noise_goes_and_the_detail_stays(name, share):
    y, truth, edges = family(name, COUNT, 30, 1)
    result = run(y, edges)
    assert rms(result.values - truth) < share * plain_noise(30, truth)
    assert abs(np.median(result.method.noise / np.sqrt(np.mean(abs(y) ** 2, axis=1))) / 10**-1.5 - 1) < 0.15
    assert abs(np.mean(result.method.detail.any(axis=1)) - (name == "packets")) < 0.15


def test_what_the_samples_leave_open_is_damped():
    y, truth, edges = family("slow", COUNT, 30, 2)
    masks = (np.random.default_rng(2).random(y.shape) < 0.5) | (abs(K) < 4)
    assert np.sqrt(np.mean((run(y, edges, weights=masks).values - truth) ** 2, axis=1)).max() < plain_noise(
        30, truth
    )
    f = Piecewise([-1.0, 1.5, 0.5], [0.4, 0.4 + 1 / 64])
    y = examples.add_noise(np.tile(f.samples(K), (COUNT, 1)), 30)
    assert abs(run(y, np.tile(f.edges, (COUNT, 1))).values - f(X)[None]).max() < 0.25


def test_a_narrow_peak_is_not_taken_for_noise():
    """Its spectrum is as level as that of noise, but neighbouring samples agree on it."""
    y = Piecewise([1.0, -1.0], [0.3]).samples(K) + 0.01 * np.exp(-2j * np.pi * K * X[80])
    heights = [run(y, [0.3], Hybrid(noise=noise)).values[80] + 1 for noise in (None, 0)]
    assert heights[0] > 0.8 * heights[1] > 0.4


@pytest.mark.parametrize("real", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_method_of_a_result_is_linear_and_gives_the_same_values(real):
    (y, _, edges), options = family("packets", 1, 30, 3), {"real": real, "weights": np.linspace(1, 3, len(K))}
    result = run(y[0], edges[0], **options)
    close(run(y[0], edges[0], result.method, **options).values, result.values, 1e-12)
    close(jaxrecon.plan(K, X, edges=edges[0], method=result.method, **options)(y[0]), result.values, 1e-10)


def test_a_signal_is_the_same_beside_any_other_and_in_any_units():
    (y, _, edges), packet = family("slow", 1, 30, 4), family("packets", 1, 30, 4)[0]
    batch = run(np.concatenate([y, packet, 0 * y]).astype(complex) * 1e-15, edges[0], weights=np.ones(len(K)))
    close(1e15 * batch.values[0], run(y[0], edges[0]).values, 1e-10)
    assert batch.method.detail.any(axis=1).tolist() == [False, True, False]
    close(batch.values[2], 0, 0)
    own = jax.tree.map(lambda setting: setting[1], batch.method)
    close(1e15 * run(packet[0].astype(complex) * 1e-15, edges[0], own).values, 1e15 * batch.values[1], 1e-10)


def test_a_plan_takes_the_prior_for_a_stated_noise_and_else_warns_of_an_open_pattern():
    f, mask = examples.f2, (abs(K) < 4) | (abs(abs(K) - 22) > 7)
    y, options = examples.add_noise(np.tile(f.samples(K), (16, 1)), 30), {"edges": f.edges, "weights": mask}
    with pytest.warns(ReconstructionWarning, match="for clean samples: give `noise`"):
        jaxrecon.plan(
            jaxrecon.sampling.jittered(32), np.linspace(0, 1, 400), edges=[0.5, 0.5 + 1 / 32], real=True
        )
    clean, noisy = (
        jaxrecon.plan(K, X, real=True, noise=noise, size=1, **options) for noise in (0, rms(y) / 10**1.5)
    )
    assert rms(noisy(y) - f(X)[None]) < min(0.6 * plain_noise(30, f(X)), 0.5 * rms(clean(y) - f(X)[None]))


def test_a_result_and_its_method_are_stored_whole(tmp_path):
    y, _, edges = family("packets", COUNT, 30, 5)
    result = run(y, edges)
    files.write_result(tmp_path / "a.npz", X, result)
    stored = files.read_result(tmp_path / "a.npz")
    close(stored["chosen_detail"], result.method.detail, 0)
    assert stored["settings"]["method"]["settings"]["kappa"] == Hybrid().kappa
    for method in (Hybrid(noise=0), jax.tree.map(lambda setting: np.asarray(setting[0]), result.method)):
        files.save_method(tmp_path / "a.json", method)
        loaded = files.load_method(tmp_path / "a.json")
        assert jax.tree.structure(loaded) == jax.tree.structure(method)
        jax.tree.map(np.testing.assert_array_equal, loaded, method)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Hybrid(size=2.0), "give `noise` too"),
        (lambda: Hybrid(degree=4, cycles=3.0), "`max_degree`, or `noise`"),
        (lambda: Hybrid(shrinkage=0.1, noise=0.1), "a prior of its own"),
        (lambda: Hybrid(noise=-1.0, size=1), "`noise`"),
        (lambda: jaxrecon.plan(K, X, noise=0.1), "as `size`"),
        (lambda: jaxrecon.plan(K, X, method=Filter(), noise=0.1), "no effect on Filter"),
        (lambda: jaxrecon.reconstruct(K, K, X, method=Frame(), error_bars=True), "give `edges`"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["slow", "packets"])
def test_derivatives_pass_through_the_gauges(name):
    y, truth, edges = family(name, 1, 30, 6)
    point = Hybrid(0.004, spread=0.3, cycles=2.0, decay=1.5), y[0].astype(complex), edges[0].astype(float)
    slopes = energy_and_slopes(point, truth[0])[1]
    leaves, structure = jax.tree.flatten(point)
    for index, (leaf, slope) in enumerate(zip(leaves, jax.tree.leaves(slopes), strict=True)):
        step = np.cos(np.arange(np.size(leaf)) ** 2.0).reshape(np.shape(leaf)) * abs(leaf).mean()
        direction = structure.unflatten([step if i == index else 0 * other for i, other in enumerate(leaves)])
        expected = difference(lambda at: energy_and_slopes(at, truth[0])[0], point, direction, 1e-6)
        assert np.sum(slope * step).real == pytest.approx(expected, rel=1e-4, abs=1e-10)


@jax.jit
@jax.value_and_grad
def energy_and_slopes(point, truth):
    return jnp.sum((run(point[1], point[2], point[0]).values - truth) ** 2)


@pytest.mark.slow
def test_plain_optax_trains_the_prior_of_a_layer():
    def loss(layer, y, truth, edges):
        return jnp.log(jnp.mean((layer(y, edges=edges) - truth) ** 2))

    start = Hybrid(spread=5.0, cycles=8.0)
    layer, optimizer = jaxrecon.Layer(K, X, method=start, real=True, trainable="all"), optax.adam(0.2)
    assert set(layer.offsets) == {"delta", "alpha", "kappa", "ridge", "spread", "cycles", "decay"}
    seen, unseen = (family("slow", COUNT, 30, seed) for seed in (7, 8))
    before, state, slopes = loss(layer, *unseen), optimizer.init(layer), eqx.filter_jit(eqx.filter_grad(loss))
    for _ in range(20):
        updates, state = optimizer.update(slopes(layer, *seen), state)
        layer = eqx.apply_updates(layer, updates)
    assert np.exp((loss(layer, *unseen) - before) / 2) < 0.7


@pytest.mark.parametrize(
    ("name", "method", "given"),
    [
        ("fast", Hybrid(), True),
        pytest.param("packets", Hybrid(), True, marks=pytest.mark.slow),
        pytest.param("slow", Auto(), False, marks=pytest.mark.slow),
    ],
)
def test_error_bars_cover_the_truth(name, method, given):
    y, truth, edges = family(name, COUNT, 30, 9)
    result = run(y, edges if given else None, method, error_bars=True)
    assert 0.92 < np.mean(abs(result.values - truth) < 1.96 * result.error_bars) < 0.98
    assert result.edge_error_bars.shape == result.edges.shape
    within = abs(result.edges[:, None] - edges[..., None]) <= 1.96 * result.edge_error_bars[:, None]
    assert np.mean(within.any(axis=-1)) > 0.9
    assert np.median(result.edge_error_bars[result.edges < 1]) < 0.02 / 64


@pytest.mark.slow
def test_error_bars_hold_the_bias_of_any_method():
    y, truth, edges = family("slow", 4, 40, 10)
    result = jax.jit(lambda y: run(y, edges, Filter(), error_bars=True))(y)
    assert abs(result.values - truth).max() > 0.2
    assert np.mean(abs(result.values - truth) < 1.96 * result.error_bars) > 0.92
    assert rms(result.error_bars) == pytest.approx(rms(result.values - truth), rel=0.1)


@pytest.mark.slow
def test_found_edges_have_error_bars():
    y, _, edges = family("slow", COUNT, 30, 11)
    found = jaxrecon.find_edges(K, y.astype(complex), real=True)
    apart = abs(found.locations[:, None] - edges[..., None])
    scores = apart.min(axis=-1) / np.take_along_axis(found.error_bars, apart.argmin(axis=-1), 1)
    assert 0.6 < rms(scores) < 1.2
    assert not found.error_bars[found.locations == 1].any()
