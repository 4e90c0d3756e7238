"""Batches of factorisations: one by one on a CPU, and together on a GPU."""

import re

import jax
import numpy as np
import pytest

from jaxrecon._base import linalg

from ..common import as_on_a_gpu, close

MATRICES = np.random.default_rng(0).normal(size=(3, 9, 4))


def least_squares(a):
    """Twice: by QR, and by the normal equations."""
    (q, r), lower, b = linalg.qr(a), linalg.cholesky(a.T @ a), np.arange(9.0)
    return linalg.solve(r, b @ q, "upper"), linalg.solve(
        lower.T, linalg.solve(lower, b @ a, "lower"), "upper"
    )


@pytest.mark.parametrize("size", [1, 30, 77, 130])
def test_the_inverse_root_in_however_many_parts(size):
    rows = np.random.default_rng(size).normal(size=(size, 2 * size, 2)) @ [1, 1j]
    matrix = rows @ rows.conj().T
    close(jax.jit(linalg.inverse_root)(matrix), np.linalg.inv(np.linalg.cholesky(matrix)).conj().T, 1e-13)


def test_the_guard_holds_for_cpu_work_on_a_host_with_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    traced = jax.jit(jax.vmap(jax.vmap(least_squares))).trace(np.stack([MATRICES] * 2))
    shapes = re.findall(r"custom_call @lapack.*? : \(tensor<(\S+?)>", traced.lower().as_text())
    assert {shape.count("x") for shape in shapes} == {2}
    assert "stablehlo.while" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("gpu", [False, True])
def test_a_batch_is_solved_either_way(gpu):
    expected = [np.linalg.lstsq(a, np.arange(9.0))[0] for a in MATRICES]
    with as_on_a_gpu(gpu, batched_lapack=True):
        # One after the other: two batched calls at once are what can deadlock.
        for which in (0, 1):
            close(
                jax.jit(jax.vmap(lambda a, which=which: least_squares(a)[which]))(MATRICES), expected, 1e-12
            )
