"""The main calls as users get them: compiled and optimised, with JAX's own settings. They meet the truth.

`test_devices` runs these in a process with no flags for XLA, and with the interpreter off.
"""

import jax
import numpy as np
import pytest

import jaxrecon
from jaxrecon import Hybrid, examples, sampling

from .calls import CALLS, agree
from .common import EDGES, K, Y, close, rms

X = (np.arange(200) + 0.5) / 200  # some fall on the grid of the NUFFT, where fusion can go wrong
FLOAT32 = 1e-3  # as the manual promises


@pytest.fixture(autouse=True)
def _defaults():
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


def test_a_plan():
    close(jaxrecon.plan(K, X, edges=EDGES)(np.array([Y, 2j * Y])), np.outer([1, 2j], examples.f2(X)), FLOAT32)


def test_signals_with_their_own_edges_and_frequencies():
    edges, k = np.array([[0.2, 0.55], [0.4, 0.85]]), np.array([sampling.jittered(64, seed=s) for s in (1, 2)])
    signals = [jaxrecon.Piecewise([np.exp, -1, np.sin], row) for row in edges]
    y = [f.samples(row) for f, row in zip(signals, k, strict=True)]
    values = jaxrecon.reconstruct(k, y, X, edges=edges, method=Hybrid(), real=True).values
    close(values, [f(X) for f in signals], FLOAT32)


@pytest.mark.slow
def test_a_signal_with_nothing_given():
    result = jaxrecon.reconstruct(K, Y, X)
    close(result.edges, EDGES, 1e-5)
    close(result.values, examples.f2(X), FLOAT32)


def test_an_image():
    k, truth = sampling.cartesian(16), examples.ellipses.pixels(64)
    y = examples.add_noise(examples.ellipses.samples(k), 40)
    ringing = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(np.pad(y.reshape(32, 32), 16)), norm="forward"))
    assert rms(jaxrecon.reconstruct_image(k, y).values - truth) < 0.6 * rms(ringing - truth)


def test_the_nufft():
    k, pixels = sampling.radial(8), examples.ellipses.pixels(16)
    waves = np.exp(-2j * np.pi * k @ (np.indices((16, 16)).reshape(2, -1) - 8) / 16) / 256
    close(jaxrecon.Encoding(k, 16)(pixels), waves @ pixels.ravel(), 1e-6)


@pytest.mark.slow
def test_float64_with_matrices_and_without():
    y, options = examples.add_noise(Y, 40), {"edges": EDGES, "method": Hybrid()}
    with jax.enable_x64(True):
        close(*(jaxrecon.reconstruct(K, y, X, matrix_free=m, **options).values for m in (False, True)), 1e-9)
        close(jaxrecon.reconstruct(K, Y, X).values, examples.f2(X), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["own_edges", "unrolled"])
def test_a_gradient_in_float32_is_that_in_float64(name):
    call = CALLS[name]
    single = jax.tree.leaves(jax.jit(call.slope)(call.batch))[0]
    with jax.enable_x64(True):
        agree(single, np.asarray(jax.tree.leaves(jax.jit(call.slope)(call.batch))[0], single.dtype), 1e-2)
