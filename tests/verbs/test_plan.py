"""Plans, transformations, and the matrix-free path."""

import re

import jax
import numpy as np
import pytest

import jaxrecon
from benchmarks.problems import X
from jaxrecon import Filter, Frame, Hybrid, PiecewisePolynomial, Status, examples, sampling

from ..common import EDGES, K, Y, close, difference, hybrid

NOISY = examples.add_noise(Y, 20)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (Hybrid(), {}),
        (Hybrid(), {"real": True}),
        pytest.param(Hybrid(), {"matrix_free": True}, marks=pytest.mark.slow),
        (Hybrid(noise=0.01, size=1, detail=0.01), {}),
        (Hybrid(noise=0.01, size=1, detail=0.01), {"real": True}),
        (Hybrid.published(38), {}),
        (Filter(), {}),
        (PiecewisePolynomial(), {}),
        (PiecewisePolynomial(), {"real": True}),
    ],
)
def test_a_plan_equals_reconstruct_and_has_an_adjoint(method, options):
    operator = jaxrecon.plan(K, X, edges=EDGES, method=method, **options)
    values = operator(NOISY)
    close(values, hybrid(y=NOISY, method=operator.method, real="real" in options).values, 1e-11)
    other = np.exp(1j * np.arange(len(X)) ** 2.0)
    left, right = np.vdot(other, values), np.vdot(operator.adjoint(other), NOISY)
    assert left.real == pytest.approx(right.real, rel=1e-10)
    assert "real" in options or left.imag == pytest.approx(right.imag, rel=1e-10)


def test_a_plan_is_a_pytree_and_takes_any_batch():
    operator, batch = jaxrecon.plan(K, X, edges=EDGES), np.arange(1200.0).reshape(2, 600, 1) * Y
    close(
        jax.jit(lambda plan, y: plan(y))(operator, batch),
        np.arange(1200).reshape(2, 600, 1) * examples.f2(X),
        1e-7,
    )


@pytest.mark.slow
def test_vmap_over_frequencies_samples_and_edges():
    k, edges = (
        np.array([K, sampling.log(64), sampling.uniform(64)]),
        np.array([[0.3, 0.7], [0.5, 1], [0.1, 0.2]]),
    )
    signals = [examples.random_signal(row[row < 1], seed=i) for i, row in enumerate(edges)]
    y = np.array([f.samples(row) for f, row in zip(signals, k, strict=True)])
    close(
        jax.jit(jax.vmap(lambda k, y, e: hybrid(k, y, edges=e).values))(k, y, edges),
        [f(X) for f in signals],
        1e-8,
    )


@pytest.mark.slow
def test_vmap_makes_no_batched_lapack_call():
    """Two of those at once deadlock XLA's thread pool on a machine with two cores."""
    slope = jax.grad(lambda k: jaxrecon.reconstruct(k, Y, X).values.real.sum())
    text = jax.jit(jax.vmap(slope)).lower(np.array([K, K])).as_text()
    calls = re.findall(r"custom_call @lapack.*? : \(tensor<(\S+?)>", text)
    assert calls
    assert {shape.count("x") - shape.count("complex") for shape in calls} == {2}


def test_a_ragged_batch_is_padded_with_weights():
    weights = np.array([abs(K) < 99, abs(K) < 40.5]) * 1.0
    values = hybrid(y=np.where(weights, NOISY, np.nan), weights=weights).values
    close(values[0], hybrid(y=NOISY).values, 1e-10)
    close(values[1], hybrid(K[24:-24], NOISY[24:-24]).values, 1e-10)


@pytest.mark.parametrize("real", [False, True])
def test_error_bars_match_the_scatter(real):
    weights = np.linspace(0.5, 2, len(K))
    operator = jaxrecon.plan(K, X, edges=EDGES, real=real, weights=weights)
    noise = np.random.default_rng(0).normal(size=(1000, len(K), 2)) @ [1, 1j] * 0.01 / np.sqrt(2 * weights)
    np.testing.assert_allclose(np.std(operator(Y + noise), axis=0), operator.error_bars(0.01), rtol=0.1)
    with pytest.raises(jaxrecon.InputError, match="noise"):
        operator.error_bars(-1.0)


@pytest.mark.slow
def test_matrix_free_gradients_equal_dense_ones():
    def loss(point, matrix_free):
        k, alpha = point
        return hybrid(k, NOISY, method=Hybrid(alpha=alpha), matrix_free=matrix_free).values.real @ np.cos(
            90 * X
        )

    point, direction = (K, 5.0), (np.cos(K**2), 1.0)
    slopes = jax.jit(jax.grad(loss), static_argnums=1)(point, True)
    assert slopes[0] @ direction[0] + slopes[1] == pytest.approx(
        difference(lambda p: loss(p, False), point, direction, 1e-4), rel=1e-6
    )


@pytest.mark.slow
def test_a_large_problem_takes_the_matrix_free_path_by_itself():
    k, x = sampling.jittered(4096), (np.arange(8192) + 0.5) / 8192
    y = examples.f2.samples(k)
    compiled = jax.jit(lambda k, y, x: hybrid(k, y, x).values).lower(k, y, x).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * len(k) ** 2 / 4
    close(compiled(k, y, x), examples.f2(x), 1e-10)


@pytest.mark.slow
def test_the_matrix_free_path_says_when_it_fails():
    def status(k):
        return hybrid(k, examples.f2.samples(k), method=Frame(256), matrix_free=True, throw=False).status

    assert status(sampling.jittered(256)) == Status.OK
    assert status(sampling.jittered(256, jitter=1)) & Status.NOT_CONVERGED.value
    assert status(sampling.log(256)) & Status.UNSTABLE.value


@pytest.mark.slow
def test_the_matrix_free_residual_counts_the_samples_above_the_modes():
    k = sampling.jittered(1024)
    y = examples.add_noise(examples.f2.samples(k), 40)
    dense, free = (hybrid(k, y, method=Frame(20), matrix_free=m) for m in (False, True))
    close(free.residual, dense.residual, 1e-12)
    dense, free = (hybrid(k, y, method=Hybrid(modes=20), matrix_free=m) for m in (False, True))
    close(free.residual, dense.residual, 1e-12)
