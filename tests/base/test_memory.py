"""How many items go at once: the estimate is true, and the device's own memory is the limit."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrecon
from jaxrecon import Hybrid, sampling
from jaxrecon._base import memory
from jaxrecon._base.batching import each
from jaxrecon._base.memory import items_at_once, memory_needed

from ..common import as_on_a_gpu, close

MATRIX = np.random.default_rng(0).normal(size=(64, 64)) / 8


def card(monkeypatch, size):
    device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": size})
    monkeypatch.setattr(memory, "default_device", lambda: device)


def temporaries(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


def test_a_value_counts_from_its_making_to_its_last_use():
    def chain(x):
        return jnp.sin(jnp.sin(jnp.sin(x)))

    def fan(x):
        first, second, third = jnp.sin(x), jnp.cos(x), jnp.tan(x)
        return first + (second + third)

    def in_a_loop(x):
        return jax.lax.map(fan, x[None])

    x = np.zeros(1000)
    assert [memory_needed(f, x) / x.nbytes for f in (chain, fan)] == [2, 4]
    assert 4 <= memory_needed(in_a_loop, x) / x.nbytes <= 6


def test_a_larger_card_takes_more_at_once(monkeypatch):
    with as_on_a_gpu():
        card(monkeypatch, 80e9)
        assert [items_at_once(need) for need in (1e8, 1e11)] == [200, 1]
        card(monkeypatch, 8e9)
        assert items_at_once(1e8) == 20


@pytest.mark.parametrize("gpu", [False, True])
def test_a_batch_and_its_gradient_take_no_more_memory_as_it_grows(gpu, monkeypatch):
    def energy(rows):
        return each(lambda row: jnp.tanh(jnp.outer(row, row) @ MATRIX).sum(), rows, rows.shape[:1]).sum()

    rows = np.random.default_rng(1).normal(size=(1001, 64))
    expected = jax.vmap(jax.grad(lambda row: jnp.tanh(jnp.outer(row, row) @ MATRIX).sum()))(rows)
    monkeypatch.setattr(memory, "_ON_A_CPU", 2 << 20)
    card(monkeypatch, 8 << 20)
    with as_on_a_gpu(gpu):
        close(jax.grad(energy)(rows), expected, 1e-10)
        assert temporaries(jax.grad(energy), rows) < 8 << 20  # all at once, one matrix for each is 33 MB


K, X, LATTICE = sampling.jittered(64), np.linspace(0, 1, 128), sampling.cartesian(16)
JOBS = {
    "own_edges": lambda y, edges: jaxrecon.reconstruct(K, y, X, edges=edges, method=Hybrid()).values,
    "auto": lambda y, _: jaxrecon.reconstruct(K, y, X).values,
    "images": lambda y, _: jaxrecon.reconstruct_image(LATTICE, y).values,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS)
def test_a_block_takes_about_the_memory_that_it_was_promised(name, monkeypatch):
    shape = (500, 3, len(LATTICE)) if name == "images" else (2000, len(K))
    card(monkeypatch, 1 << 30)
    with as_on_a_gpu(batched_lapack=True):
        taken = temporaries(JOBS[name], np.zeros(shape, complex), np.zeros((shape[0], 2)))
        assert 0.4 < taken / memory.spare_memory() < 2
