"""The parts of a prior, in two dimensions and three, and a new prior through the whole path."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.volume_problems import lattice
from jaxrecon import reconstruct_image
from jaxrecon._image.method import ImageMethod, Picture
from jaxrecon._image.operators.base import filtered
from jaxrecon._image.priors.base import Penalty, Prior
from jaxrecon._image.priors.differences import gradient
from jaxrecon._image.priors.gradient_penalty import GradientPenalty
from jaxrecon._image.priors.tensor import Tensor, structure
from jaxrecon._image.solving.rounds import solve

from ..common import close, difference
from .common import draw, waves


def raised(matrices, floor=0.1, exponent=0.8):
    count = len(matrices[0])
    power = Tensor.of(count, lambda i, j: matrices[:, i, j]).inverse_power(floor, exponent)
    return jnp.stack([jnp.stack([power[i, j] for j in range(count)], -1) for i in range(count)], -1)


def with_eigenvalues(choices, dimensions):
    """Every combination, also those where some coincide, each in a direction of its own."""
    values = np.array(list(itertools.product(choices, repeat=dimensions)), float)
    vectors = np.linalg.qr(draw(len(values), dimensions, dimensions).real)[0]
    return vectors * values[:, None] @ vectors.mT, values, vectors


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_weights_are_a_power_of_the_tensor(dimensions):
    def by_eigenvectors(matrices):
        values, vectors = np.linalg.eigh(matrices)
        return vectors * (values[:, None] + 0.1) ** -0.8 @ vectors.mT

    matrices = with_eigenvalues([1e-9, 0.3, 1, 1.01], dimensions)[0]
    step = draw(*matrices.shape).real + draw(*matrices.shape).real.mT
    weights, slope = jax.jit(lambda m: jax.jvp(raised, (m,), (step,)))(matrices)
    close(weights, by_eigenvectors(matrices), 1e-5)
    close(slope, difference(by_eigenvectors, matrices, step, 1e-5), 1e-3 * abs(slope).max())


def test_float32_keeps_the_small_weight_across_a_strong_edge():
    matrices, values, vectors = with_eigenvalues([0, 1e-4, 1], 3)
    weights = np.asarray(jax.jit(raised)(matrices.astype("f4"), np.float32(3e-5), np.float32(1)), float)
    np.testing.assert_allclose(
        np.einsum("nia,nij,nja->na", vectors, weights, vectors), 1 / (values + 3e-5), rtol=0.03
    )


@pytest.mark.parametrize("size", [(5, 6), (4, 3, 5)])
def test_the_penalty_is_the_mean_over_the_one_sided_differences(size):
    count, images = len(size), draw(2, *size)
    pixel = np.linspace(0.4, 0.7, count)

    @jax.jit
    def parts():
        weights = structure(gradient(draw(3, *size), pixel))
        penalty = GradientPenalty(weights, pixel)
        split = penalty.off_diagonal(images) + filtered(images, penalty.diagonal, count)
        return weights, penalty(images), penalty.gradient(images), split

    weights, effect, slope, split = parts()
    total = 0
    for sides in itertools.product((-1, 1), repeat=count):
        steps = [side * (np.roll(images, -side, i + 1) - images) / pixel[i] for i, side in enumerate(sides)]
        pairs = itertools.product(range(count), repeat=2)
        total += (
            sum((steps[i].conj() * np.asarray(weights[i, j]) * steps[j]).sum() for i, j in pairs) / 2**count
        )
    assert np.vdot(images, effect) == pytest.approx(total, rel=1e-12)
    close(slope, effect, 1e-9)
    close(split, effect, 1e-9)


class Size(Penalty):
    diagonal: jax.Array

    def __call__(self, images):
        return self.diagonal * images


class Ridge(ImageMethod, Prior, listed=False):
    """A prior that shares nothing with the package's."""

    def penalty(self, system, images, memory, progress):
        return Size(jnp.full(images.shape, 0.3)), memory

    def picture(self, scan):
        return Picture(solve(scan.system, self, rounds=3).images)


@pytest.mark.parametrize("k", [lattice(7, 7, 7), lattice(6, 6) + 0.5], ids=["volume", "shifted image"])
def test_a_new_prior_takes_the_whole_path(k):
    """Within a full band each sample has a weight of 1, to the penalty's 0.3."""
    shape, samples = (13,) * k.shape[1], draw(len(k)) * (abs(k - k.mean()) < 2).all(axis=1)
    expected = np.tensordot(samples, waves(k / 13, shape).conj(), 1) / 1.3
    close(reconstruct_image(k, samples, shape, method=Ridge(), throw=False).values, expected, 1e-6)
