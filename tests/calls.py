"""Each main call as a function of a batch of four, for the tests of meshes, compilers and GPUs.

The samples are noisy, so that no choice between settings hangs on rounding.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxrecon
from jaxrecon import EdgeAdaptive, Encoding, Hybrid, Unrolled, examples, sampling

K, X = sampling.jittered(16), (np.arange(24) + 0.5) / 24
OWN_K = np.array([sampling.jittered(16, seed=seed) for seed in range(4)])
OWN_EDGES = np.array([[0.3, 0.7], [0.2, 0.55], [0.45, 1.0], [0.35, 0.8]])
SIGNALS = [examples.random_signal(edges[edges < 1], seed=seed) for seed, edges in enumerate(OWN_EDGES)]
Y = examples.add_noise([f.samples(K) for f in SIGNALS], 40)
OWN_Y = examples.add_noise([f.samples(k) for f, k in zip(SIGNALS, OWN_K, strict=True)], 40)
TRUTH = np.array([f(X) for f in SIGNALS])

LATTICE, SPOKES, MAPS = sampling.cartesian(8), sampling.golden_angle(8, spokes=13), examples.coils(2, 16)
PHANTOMS = [examples.random_image(seed=seed) for seed in range(4)]
PIXELS = np.array([phantom.pixels(16) for phantom in PHANTOMS]).astype(complex)
OWN_MAPS = MAPS * np.exp(1j * np.arange(4))[:, None, None, None]


def through_coils(k):
    """By the sums themselves, of shape (images, coils, N)."""
    waves = np.exp(-2j * np.pi * k @ (np.indices((16, 16)).reshape(2, -1) - 8) / 16) / 256
    return examples.add_noise((PIXELS[:, None] * MAPS).reshape(4, 2, -1) @ waves.T, 40)


SCANS = examples.add_noise([phantom.samples(LATTICE) for phantom in PHANTOMS], 30)[:, None]
RINGING = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(SCANS.reshape(4, 16, 16), (1, 2))), (1, 2)).real * 256


class Network(eqx.Module):
    """A residual convolution, which casts nothing."""

    layer: eqx.nn.Conv2d

    def __init__(self, dtype=jnp.float32):
        layer = eqx.nn.Conv2d(2, 2, 3, padding=1, dtype=jnp.float32, key=jax.random.key(0))
        self.layer = jax.tree.map(lambda weight: weight.astype(dtype), layer)

    def __call__(self, image):
        return image + 0.1 * jnp.tanh(self.layer(image))


class Call(NamedTuple):
    function: Callable[[Any], Any]
    batch: Any  # an array, or a tuple of them
    has_gradient: bool = True

    def slope(self, batch):
        """The gradient of the results' energy in the batch."""
        return jax.grad(lambda batch: jnp.sum(abs(self.function(batch)) ** 2))(batch)


def _signals(y, k=K, **options):
    return jaxrecon.reconstruct(k, y, X, throw=False, **options).values


def _images(y, k=LATTICE, **options):
    return jaxrecon.reconstruct_image(k, y, 16, throw=False, **options).values


def _plan(**options):
    return jaxrecon.plan(K, X, edges=OWN_EDGES[0], **options)


def _spokes(**options):
    return Encoding(SPOKES, 16, **{"sensitivities": MAPS, "weights": "density"} | options)


def _unrolled(y):
    return _images(y, method=Unrolled(Network(y.real.dtype), rounds=1))


_hybrid = functools.partial(_signals, method=Hybrid(max_degree=6))
_WEIGHTS = np.random.default_rng(0).uniform(0.5, 1, (4, 2, len(SPOKES)))
CALLS = {
    "plan": Call(lambda y: _plan()(y), Y),
    "plan_adjoint": Call(lambda values: _plan(real=True).adjoint(values), TRUTH),
    "plan_matrix_free": Call(lambda y: _plan(matrix_free=True)(y), Y),
    "shared_edges": Call(functools.partial(_hybrid, edges=OWN_EDGES[0]), Y),
    "own_edges": Call(lambda both: _hybrid(both[0], edges=both[1], real=True), (Y, OWN_EDGES)),
    "own_frequencies": Call(lambda all_: _hybrid(*all_[:2], edges=all_[2]), (OWN_Y, OWN_K, OWN_EDGES)),
    "auto": Call(_signals, Y),
    "find_edges": Call(lambda y: jaxrecon.find_edges(K, y, max_edges=4, throw=False).locations, Y),
    "image": Call(_images, SCANS),
    "image_of_spokes": Call(
        functools.partial(_images, k=SPOKES, sensitivities=MAPS, method=EdgeAdaptive(rounds=3)),
        through_coils(SPOKES),
    ),
    "unrolled": Call(_unrolled, SCANS),
    "unring": Call(lambda pixels: jaxrecon.unring(pixels, (1, 2), throw=False), RINGING),
    "find_sensitivities": Call(
        lambda y: jaxrecon.find_sensitivities(LATTICE, y, 8), through_coils(LATTICE), has_gradient=False
    ),
    "nufft": Call(lambda pixels: _spokes().adjoint(_spokes()(pixels)), PIXELS),
    "solve": Call(lambda y: _spokes().solve(y, strength=0.5), through_coils(SPOKES)),
    "own_maps": Call(
        lambda all_: _spokes(sensitivities=all_[1], weights=all_[2]).normal(all_[0]),
        (PIXELS, OWN_MAPS, _WEIGHTS),
    ),
    "simulate": Call(lambda pixels: examples.simulate(pixels, LATTICE, noise=0.01), PIXELS),
    "pixel_means": Call(lambda pixels: examples.pixel_means(pixels, (6, 6)), PIXELS),
}


def agree(found, expected, tolerance):
    """Array by array, relative to the largest entry."""
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        theirs = np.asarray(theirs)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * abs(theirs).max(), equal_nan=False)
