"""Seeded properties of the reconstruction."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.problems import X
from jaxrecon import Hybrid, examples, sampling

from .common import close, hybrid

seeds = st.integers(0, 2**32 - 1)


def problem(seed):
    """Samples that are pure noise, which no part of the method reproduces exactly."""
    rng = np.random.default_rng(seed)
    return (
        sampling.jittered(64, seed=seed),
        rng.normal(size=(2, 129, 2)) @ [1, 1j],
        rng.uniform([0.1, 0.55], [0.45, 0.9]),
    )


def noisy_packet(seed):
    """It takes the prior and all of the paper's stages."""
    k, (noise, _), _ = problem(seed)
    return k, examples.packet.samples(k) + 1e-3 * noise, np.array(examples.packet.edges)


@pytest.mark.parametrize("noise", [0, 0.1])
@given(seeds, st.complex_numbers(max_magnitude=10))
def test_linearity(noise, seed, factor):
    k, (y, z), edges = problem(seed)
    a, b, both = (
        hybrid(k, samples, edges=edges, method=Hybrid(noise=noise, size=1, detail=0.1), throw=False).values
        for samples in (y, z, y + factor * z)
    )
    close(both, a + factor * b, 1e-8)


@given(seeds)
def test_reordering(seed):
    k, y, edges = noisy_packet(seed)
    order = np.random.default_rng(seed).permutation(len(k))
    close(
        hybrid(k[order], y[order], X[::-1], edges[::-1]).values[::-1], hybrid(k, y, edges=edges).values, 1e-8
    )


@given(seeds, st.floats(-50, 50), st.floats(-6, 6))
def test_shifting_and_scaling(seed, shift, exponent):
    k, y, edges = noisy_packet(seed)
    scale = 10**exponent
    moved = hybrid(
        k / scale,
        y * scale * np.exp(-2j * np.pi * k * shift),
        (X + shift) * scale,
        (edges + shift) * scale,
        domain=(shift * scale, (1 + shift) * scale),
    )
    close(moved.values, hybrid(k, y, edges=edges).values, 1e-7)
