"""What trips up users of neighbouring libraries. The box is the indicator of [0.2, 0.45]."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrecon
from benchmarks.problems import X
from jaxrecon import Hybrid, InputError, ReconstructionWarning, Status, sampling

from .common import BOX, K, box_samples, close, difference, hybrid

N = 129


def padded(k, y, method, **options):
    """One shape for every pattern, through weights of 0, so that all share a compilation."""
    k, y, weights = (np.pad(a, (0, N - len(k))) for a in (k, y, np.ones(len(k))))
    edges = None if method is None else BOX.edges
    return jaxrecon.reconstruct(k, y, X, edges=edges, method=method, weights=weights, **options).values


both = pytest.mark.parametrize("method", [Hybrid(), None], ids=["hybrid", "automatic"])


@both
@pytest.mark.parametrize("domain", [(0, 1), (-0.5, 0.5), (-120, 120)])
def test_shifted_and_scaled_domains(domain, method):
    start, length = domain[0], domain[1] - domain[0]
    edges, k = start + length * np.array(BOX.edges), K / length
    result = jaxrecon.reconstruct(
        k, box_samples(k, *edges), start + length * X, edges=method and edges, method=method, domain=domain
    )
    close(result.values, BOX(X), 1e-9)
    close(result.edges, edges, 1e-10 * length)


@pytest.mark.parametrize("m", [32, 128])
def test_a_constant_does_not_depend_on_the_count(m):
    k = sampling.uniform(m)
    close(hybrid(k, k == 0, edges=()).values, np.ones(len(X)), 1e-11)


PATTERNS = {
    "32": np.arange(-16.0, 16),
    "33": np.arange(-16.0, 17),
    "half-integer": np.arange(-32, 32) + 0.5,
    "shuffled": np.random.default_rng(0).permutation(K),
    "descending": K[::-1],
    "0 fifty times": np.concatenate([np.zeros(49), np.arange(-32, 33)]),
}


@both
@pytest.mark.parametrize("name", PATTERNS)
def test_patterns(name, method):
    close(padded(PATTERNS[name], box_samples(PATTERNS[name]), method), BOX(X), 1e-8)


def test_an_even_count_without_padding():
    close(hybrid(PATTERNS["32"], box_samples(PATTERNS["32"]), edges=BOX.edges).values, BOX(X), 1e-9)


@both
def test_a_lopsided_spectrum(method):
    k = np.arange(-16.0, 65)
    close(padded(k, box_samples(k - 3 / (2 * np.pi)), method), BOX(X) * np.exp(3j * X), 1e-7)


@both
def test_half_a_spectrum(method):
    k = np.arange(65.0)
    values = jaxrecon.reconstruct(
        k, box_samples(k), X, edges=method and BOX.edges, method=method, real=True
    ).values
    assert values.dtype == np.float64
    close(values, BOX(X), 1e-9)


@both
def test_complex64_with_x64_off(method):
    k = sampling.uniform(512)
    with jax.enable_x64(False):
        y = box_samples(k).astype(np.complex64)
        values = jaxrecon.reconstruct(k, y, X, edges=method and BOX.edges, method=method).values
    assert values.dtype == np.complex64
    close(values, BOX(X), 1e-3)


@jax.jit
def loss(k, y):
    return jnp.sum(hybrid(k, y, edges=BOX.edges).values.real * np.cos(40 * X))


slopes = jax.jit(jax.grad(loss, (0, 1)))


@pytest.mark.parametrize("scale", [1e-13, 1e13])
def test_tiny_and_huge_samples(scale):
    for method in (Hybrid(), None):
        close(padded(K, scale * box_samples(K), method) / scale, BOX(X), 1e-9)
    scaled, plain = slopes(K, scale * box_samples(K)), slopes(K, box_samples(K))
    close(scaled[0] / scale, plain[0], 1e-8)
    close(scaled[1], plain[1], 1e-8)


@pytest.mark.parametrize("offset", [0, 1e-15])
def test_gradient_at_integer_frequencies(offset):
    k, direction = sampling.uniform(64) + offset, np.sin(np.arange(N) ** 2)
    expected = difference(lambda k: loss(k, box_samples(K)), k, direction, 1e-4)
    assert slopes(k, box_samples(K))[0] @ direction == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_grad_of_vmap_over_frequency_sets():
    k = np.array([sampling.jittered(64, seed=seed) for seed in range(8)])
    together = jax.jit(jax.grad(lambda k, y: jax.vmap(loss)(k, y).sum()))(k, box_samples(k))
    close(together, [slopes(row, box_samples(row))[0] for row in k], 1e-9)


def test_twenty_inputs_compile_once(caplog):
    x = np.linspace(0, 1, 37)
    with jax.log_compiles():
        for seed in range(20):
            k = sampling.jittered(16, seed=seed)
            close(
                hybrid(k, box_samples(k, b=0.51 + seed / 1e4), x, [0.2, 0.51 + seed / 1e4]).values,
                (x > 0.2) & (x < 0.51),
                1e-8,
            )
    assert sum(record.message.startswith("Compiling") for record in caplog.records) == 1


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("name", ["frequencies", "samples"])
def test_one_bad_number_is_named(name, bad):
    arguments = {"frequencies": K.copy(), "samples": box_samples(K)}
    arguments[name][17] = bad
    with pytest.raises(InputError, match=rf"{name}\[17\]"):
        hybrid(*arguments.values())


def test_radians_given_as_cycles():
    with pytest.warns(ReconstructionWarning) as caught:
        result = hybrid(2 * np.pi * K, box_samples(K))
    assert "radians" in str(caught[0].message)
    assert result.status & Status.WIDE_GAPS.value
