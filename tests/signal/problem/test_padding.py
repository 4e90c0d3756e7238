"""Nearby sizes share a compilation, and the padding leaves no trace."""

import jax
import numpy as np
import pytest

import jaxrecon
from jaxrecon import examples, sampling
from jaxrecon._base import compiling
from jaxrecon._base.compiling import bucket

from ...common import K, X, close


def test_buckets_hold_their_count_and_waste_little_when_large():
    assert {bucket(count, 160) for count in (9, 121, 129, 160)} == {160}
    assert all(count <= bucket(count, 160) < 1.13 * count for count in (2561, 10**4, 131073, 10**6))


def test_a_nearby_size_compiles_nothing(caplog, monkeypatch):
    monkeypatch.setattr(compiling, "PATIENCE", np.inf)

    def run(m, points):
        k, x = sampling.jittered(m), np.linspace(0, 1, points)
        result = jaxrecon.reconstruct(k, examples.f2.samples(k), x)
        close(result.values, examples.f2(x), 1e-9)
        assert result.weights.shape == k.shape

    run(64, 500)
    with jax.log_compiles():
        run(60, 333)
    assert not [record for record in caplog.records if record.message.startswith("Compiling")]


@pytest.mark.parametrize("snr_db", [np.inf, 30])
def test_the_result_depends_neither_on_padding_nor_on_what_runs_it(snr_db, monkeypatch):
    y, results = examples.add_noise(examples.hard.samples(K), snr_db), []
    for patience, spare in [(np.inf, 0), (0, 0), (np.inf, 100)]:
        monkeypatch.setattr(compiling, "PATIENCE", patience)
        k, padded, weights = (np.pad(v, (0, spare)) for v in (K, y, np.ones(len(K))))
        results.append(jaxrecon.reconstruct(k, padded, X, weights=weights, throw=False))
    for other in results[1:]:
        close(other.edges, results[0].edges, 1e-9)
        close(other.values, results[0].values, 1e-8)
