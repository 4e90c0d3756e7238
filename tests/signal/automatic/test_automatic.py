"""`Auto`, with nothing given but the samples."""

import jax
import numpy as np
import pytest

import jaxrecon
from benchmarks.problems import X, errors, model_breakers, random_signals
from jaxrecon import Auto, Frame, Piecewise, ReconstructionWarning, Status, examples, sampling

from ...common import close, difference

M = 256
K = sampling.jittered(M)


def run(y, k=K, **options):
    return jaxrecon.reconstruct(k, y, X, **options)


@pytest.mark.parametrize(
    ("name", "k", "place", "bound"),
    [
        ("f1", K, 1e-6, 1e-8),
        ("f2", K, 1e-9, 1e-8),
        ("hard", K, 1e-9, 1e-8),
        ("packet", K, 1e-12, 1e-10),
        ("f2", sampling.log(M), 1e-9, 1e-8),
    ],
)
def test_clean_examples(name, k, place, bound):
    f = getattr(examples, name)
    result = run(f.samples(k), k)
    close(result.edges, f.edges, place)
    assert errors(result.values, f, margin=1e-6)[0] < bound


@pytest.mark.parametrize("f", [examples.f2, examples.hard])
def test_noisy_examples(f):
    clean = f.samples(K)
    result = run(examples.add_noise(clean, 40))
    close(result.edges, f.edges, 2e-4)
    assert errors(result.values, f, margin=1 / M)[1] < 3e-3
    assert result.noise == pytest.approx(0.01 * np.sqrt(np.mean(abs(clean) ** 2)), rel=0.2)
    assert errors(run(examples.add_noise(clean, 20)).values, f, margin=1 / M)[1] < 3e-2


def test_the_prior_does_not_flatten_well_measured_pieces():
    """In heavy noise, the error stays near that of plain least squares at the true edges and degrees."""
    degrees, edges, spans = [4, 2, 5], [0.25, 0.7], [(0, 0.25), (0.25, 0.7), (0.7, 1)]
    f = Piecewise(
        [np.polynomial.Legendre.basis(d, span) for d, span in zip(degrees, spans, strict=True)], edges
    )
    samples = examples.add_noise(f.samples(K), 20)
    oracle = run(samples, edges=edges, method=jaxrecon.PiecewisePolynomial(degrees))
    assert errors(run(samples).values, f, margin=1 / M)[1] < 1.5 * errors(oracle.values, f, margin=1 / M)[1]


@pytest.mark.slow
def test_random_signals_get_their_count():
    signals = random_signals(22, M, seed=7)
    samples, counts = np.array([f.samples(K) for f in signals]), [len(f.edges) for f in signals]
    assert [len(run(y).edges) for y in samples] == counts
    assert (
        np.mean(np.equal([len(run(y, throw=False).edges) for y in examples.add_noise(samples, 40)], counts))
        >= 0.95
    )


@pytest.mark.slow
def test_the_noise_is_gauged_however_many_edges_there_are():
    clean = np.array([f.samples(K) for f in random_signals(22, M, seed=3)])
    expected = 0.01 * np.sqrt(np.mean(abs(clean) ** 2, axis=1))
    assert np.asarray(run(examples.add_noise(clean, 40)).noise) == pytest.approx(expected, rel=0.2)


def test_a_batch_is_its_signals_in_order():
    signals = random_signals(6, M, seed=5)
    samples = np.array([f.samples(K) for f in signals]).reshape(2, 3, -1)
    weights = np.ones(samples.shape)
    samples[1, 0, 400], weights[1, 0, 400] = np.nan, 0
    samples[0, 2, 7] = np.nan
    result = run(samples, weights=weights, throw=False)
    assert (np.asarray(result.status) & Status.ERROR).tolist() == [[0, 0, Status.BAD_SAMPLES], [0, 0, 0]]
    for index in (0, 1, 3, 4, 5):
        close(result.values[divmod(index, 3)], signals[index](X), 1e-7)


def test_smooth_signals_and_noise_get_no_edge():
    smooth = [
        Piecewise([f]).samples(K)
        for f in (np.exp, lambda x: np.sin(60 * x), lambda x: 1 / (1 + 400 * (x - 0.4) ** 2))
    ]
    noise = np.random.default_rng(0).normal(size=(10, len(K), 2)) @ [1, 1j]
    for y in (*smooth, *examples.add_noise(smooth, 30), *noise, 0 * noise[0]):
        result = run(y, throw=False)
        assert result.edges.size == 0
        assert np.isfinite(result.values).all()


@pytest.mark.parametrize("name", model_breakers(M))
def test_no_harm_where_the_model_breaks(name):
    f = model_breakers(M, seed=1)[name]
    clean = f.samples(K)
    for y, margin in [(clean, 1e-6), (examples.add_noise(clean, 40), 1 / M)]:
        margin = -1 if name == "random walk" else margin
        ours, plain = (
            errors(run(y, method=m, throw=False).values, f, margin=margin)[1] for m in (None, Frame())
        )
        assert ours < 1.2 * plain


@pytest.mark.parametrize("name", ["chirp", "random walk"])
def test_a_poor_fit_is_reported(name):
    with pytest.warns(ReconstructionWarning) as caught:
        result = run(model_breakers(M)[name].samples(K))
    assert any("do not look like" in str(warning.message) for warning in caught)
    assert result.status & Status.POOR_FIT


@pytest.mark.parametrize("f", [examples.f2, examples.packet])
def test_the_choice_can_be_given_to_a_plan(f):
    y = examples.add_noise(f.samples(K), 40)
    result = run(y)
    close(jaxrecon.plan(K, X, edges=result.edges, method=result.method)(y), result.values, 1e-9)


def test_a_stated_noise_level_is_used():
    y = examples.add_noise(examples.f2.samples(K), 40)
    low, high = (run(y, edges=[0.3, 0.7], method=Auto(noise), throw=False) for noise in (5e-4, 3e-1))
    assert high.noise == pytest.approx(3e-1)
    assert high.method.degree.sum() < low.method.degree.sum()


@pytest.mark.slow
def test_under_jit_and_vmap():
    signals = [examples.f2, examples.hard]
    result = jax.jit(jax.vmap(run))(np.array([f.samples(K) for f in signals]))
    close(result.values, [f(X) for f in signals], 1e-8)
    close(result.edges[:, :4], [[0.3, 0.7, 1, 1], [0.23, 0.31, 0.64, 1]], 1e-9)


@pytest.mark.slow
def test_the_gradient_follows_the_found_edges():
    def loss(y):
        return run(y).values.real @ np.cos(300 * X)

    y, direction = examples.add_noise(examples.f2.samples(K), 40), np.exp(1j * K**2)
    slope = (jax.jit(jax.grad(loss))(y) @ direction).real
    assert slope == pytest.approx(difference(loss, y, direction, 1e-6), rel=1e-4)
