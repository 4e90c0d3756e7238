"""Nearby sizes share a compilation, and the padding leaves no trace."""

import jax
import numpy as np

import jaxrecon
from jaxrecon import examples, sampling
from jaxrecon._base.compiling import bucket

from ..common import close


def test_buckets_hold_their_count_and_waste_little_when_large():
    assert {bucket(count, 160) for count in (9, 121, 129, 160)} == {160}
    assert all(count <= bucket(count, 160) < 1.13 * count for count in (2561, 10**4, 131073, 10**6))


def test_a_nearby_size_compiles_nothing(caplog):
    def run(m, points):
        k, x = sampling.jittered(m), np.linspace(0, 1, points)
        result = jaxrecon.reconstruct(k, examples.f2.samples(k), x)
        close(result.values, examples.f2(x), 1e-9)
        assert result.weights.shape == k.shape

    run(64, 500)
    with jax.log_compiles():
        run(60, 333)
    assert not [record for record in caplog.records if record.message.startswith("Compiling")]
