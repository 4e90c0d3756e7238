"""Problems and checks that the tests share. Sharing shapes saves compilations."""

import contextlib
from unittest import mock

import jax
import numpy as np

from benchmarks.problems import X
from jaxrecon import Hybrid, Piecewise, examples, reconstruct, sampling

K = sampling.jittered(64)
EDGES = np.array([0.3, 0.7])
Y = examples.f2.samples(K)
BOX = Piecewise([0, 1, 0], [0.2, 0.45])


def box_samples(k, a=0.2, b=0.45):
    """The closed form for the indicator of [a, b]."""
    return (b - a) * np.sinc(k * (b - a)) * np.exp(-1j * np.pi * k * (a + b))


def hybrid(k=K, y=Y, x=X, edges=EDGES, **options):
    return reconstruct(k, y, x, edges=edges, **{"method": Hybrid()} | options)


def close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def rms(values):
    return float(np.sqrt(np.mean(abs(np.asarray(values)) ** 2)))


def difference(function, point, direction, step):
    """The derivative along `direction`, by central differences of fourth order."""

    def at(t):
        return np.asarray(function(jax.tree.map(lambda p, d: p + t * step * d, point, direction)))

    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * step)


@contextlib.contextmanager
def as_on_a_gpu(pretend=True, *, batched_lapack=False):
    """Trace the branches that a GPU takes. Batched LAPACK is apart, since it can deadlock a CPU."""
    with contextlib.ExitStack() as stack:
        if pretend:
            jax.clear_caches()
            stack.callback(jax.clear_caches)
            stack.enter_context(mock.patch("jax.default_backend", return_value="gpu"))
        if pretend and batched_lapack:
            stack.enter_context(
                mock.patch("jax.lax.platform_dependent", lambda *a, default, **_: default(*a))
            )
        yield
