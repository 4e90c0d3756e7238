"""Helpers that keep the tests of the automatic path to a few compilations."""

import warnings

import equinox as eqx
import numpy as np

import jaxrecon
from jaxrecon._signal.automatic.band import Band
from jaxrecon._signal.problem.sampling import Sampling

from ...common import X

LENGTH = 129


def run(k, y, *, weights=None, domain=(0.0, 1.0), **options):
    """The result at `X` across the domain, and its warnings. Fewer samples are padded with weights of 0."""
    padding = (0, LENGTH - len(k))
    weights = np.pad(np.ones(len(k)) if weights is None else weights, padding)
    x = domain[0] + X * (domain[1] - domain[0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = jaxrecon.reconstruct(
            np.pad(k, padding), np.pad(y, padding), x, weights=weights, domain=domain, **options
        )
    return result, " ".join(str(warning.message) for warning in caught)


@eqx.filter_jit
def band_of(k, y):
    """The band of samples that are on [-½, ½]."""
    return Band(Sampling(k, np.ones(k.shape), np.array([-0.5, 0.5]), False), y[None])


def noise(count, seed=0):
    """Complex, with variance 1."""
    return np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j] / 2**0.5
