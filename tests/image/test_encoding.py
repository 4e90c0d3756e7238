"""`Encoding`, against dense matrices, FINUFFT and finite differences."""

import re

import finufft
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.volume_problems import lattice
from jaxrecon import Encoding, InputError, ReconstructionWarning, examples, sampling

from ..common import as_on_a_gpu, close, difference, rms
from .common import draw, waves

SHAPE, FOV = (6, 5), np.array([2.0, 0.5])
K = np.random.default_rng(0).uniform(-0.5, 0.5, (70, 2)) * SHAPE / FOV


def dense(k, shape, fov=1.0, maps=None):
    """With the channels' rows one after the other."""
    fov = np.broadcast_to(fov, len(shape))
    matrix = waves(k * fov / shape, shape) * np.prod(fov / shape)
    return (matrix if maps is None else maps[:, None] * matrix[None]).reshape(-1, np.prod(shape))


def error(actual, expected):
    return rms(np.ravel(actual) - np.ravel(expected)) / rms(expected)


PATTERNS = {
    "anywhere": lambda shape: np.random.default_rng(1).uniform(-0.7, 0.7, (90, len(shape))) * shape,
    "lattice": lambda shape: lattice(*(n + 2 for n in shape))[::2],  # beyond the pixels' own band too
    "shifted": lambda shape: lattice(*shape)[::2] + np.linspace(0.5, 0.25, len(shape)),
}


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("shape", [(6, 5), (3, 4, 5)])
def test_it_is_the_sum(shape, pattern):
    fov = np.linspace(2, 0.5, len(shape))
    k, maps = PATTERNS[pattern](shape) / fov, draw(2, *shape)
    x, y, weights = draw(*shape), draw(2, len(k)), abs(draw(2, len(k)))
    A, matrix = Encoding(k, shape, fov=fov, sensitivities=maps, weights=weights), dense(k, shape, fov, maps)
    bound = 1e-9 if pattern == "anywhere" else 1e-14
    assert A(x).shape == y.shape
    assert error(A(x), matrix @ x.ravel()) < bound
    assert error(A.adjoint(y), y.ravel() @ matrix.conj()) < bound
    assert error(A.normal(x), (weights.ravel() * (matrix @ x.ravel())) @ matrix.conj()) < bound
    assert np.vdot(A(x), y) == pytest.approx(np.vdot(x, A.adjoint(y)), rel=1e-13)


@pytest.mark.parametrize(
    ("shape", "real", "tolerance"),
    [((33, 40), "f4", 1e-2), ((40, 33), "f4", 1e-4), ((12, 15, 16), "f4", 1e-4), ((17, 16), "f8", 1e-12)],
)
def test_it_agrees_with_finufft_to_the_tolerance(shape, real, tolerance):
    k = (np.random.default_rng(2).uniform(-0.5, 0.5, (3000, len(shape))) * shape).astype(real)
    plan = finufft.Plan(2, shape, eps=1e-14, isign=-1)
    plan.setpts(*(2 * np.pi * k.astype(float) / shape).T.copy())
    A, x, y, area = Encoding(k, shape, tolerance=tolerance), draw(*shape), draw(len(k)), 1 / np.prod(shape)
    errors = [
        error(A(x), area * plan.execute(x)),
        error(A.adjoint(y), area * plan.execute_adjoint(y)),
        error(A.normal(x), area**2 * plan.execute_adjoint(plan.execute(x))),
    ]
    assert A(x).dtype == np.result_type(real, "c8")
    assert tolerance / 100 < max(errors) < tolerance


def test_batches_broadcast_also_those_of_maps():
    maps, x, weights = draw(3, 2, *SHAPE), draw(4, 1, *SHAPE), abs(draw(3, 1, len(K)))
    A = Encoding(K, SHAPE, fov=FOV, sensitivities=maps, weights=weights)
    y = A(x)
    assert y.shape == (4, 3, 2, len(K))
    matrix = dense(K, SHAPE, FOV, maps[2])
    assert error(y[1, 2], matrix @ x[1].ravel()) < 1e-9
    assert error(A.normal(x), A.adjoint(weights[None] * y)) < 1e-9
    assert error(A.solve(y), np.broadcast_to(x, (4, 3, *SHAPE))) < 1e-7
    mapped = jax.vmap(lambda maps: Encoding(K, SHAPE, fov=FOV, sensitivities=maps))(maps)
    assert error(jax.vmap(lambda A: A(x[1, 0]))(mapped), y[1]) < 1e-14


def test_maps_on_another_grid_are_interpolated():
    def maps(n):
        x = (np.arange(n) - n // 2) / n
        return (1 + np.add.outer(x**2, 1j * x))[None]

    k, x = sampling.cartesian(4), draw(8, 8)
    assert error(Encoding(k, 8, sensitivities=maps(5))(x), dense(k, (8, 8), maps=maps(8)) @ x.ravel()) < 1e-13


def test_solve_finds_the_minimiser():
    weights, y, near, strengths = abs(draw(len(K))), draw(len(K)), draw(*SHAPE), np.array([0, 0.02])
    weights[3] = 0
    A, matrix = Encoding(K, SHAPE, fov=FOV, weights=weights), dense(K, SHAPE, FOV)
    back = matrix.conj().T * weights
    for x, strength in zip(
        A.solve(np.where(weights > 0, y, np.nan), near, strengths), strengths, strict=True
    ):
        expected = np.linalg.solve(back @ matrix + strength * np.eye(30), back @ y + strength * near.ravel())
        assert error(x, expected) < 1e-7
    with pytest.warns(ReconstructionWarning, match="raise `steps`"):
        A.solve(y, steps=2)


@pytest.mark.parametrize("k", [K[:12], lattice(*SHAPE)[::3] / FOV], ids=["anywhere", "lattice"])
def test_with_too_few_samples_solve_and_its_gradient_are_the_pseudoinverse(k):
    A, inverse = Encoding(k, SHAPE, fov=FOV), np.linalg.pinv(dense(k, SHAPE, FOV))
    y, near, probe = draw(len(k)), draw(*SHAPE), draw(*SHAPE, seed=1)
    assert error(A.solve(y, near), near.ravel() + inverse @ (y - A(near))) < 1e-7
    assert error(jax.grad(lambda y: (probe * A.solve(y)).real.sum())(y), probe.ravel() @ inverse) < 1e-4


def test_solve_works_in_any_units_in_float32():
    k, x = (K * FOV * 1e3).astype("f4"), 1e-6 * draw(*SHAPE)
    A = Encoding(k, SHAPE, fov=1e-3)
    assert error(A.solve(A(x)), x) < 1e-4
    A, x = Encoding(lattice(4, 4, 4).astype("f4") * 1e6, 4, fov=1e-6), draw(4, 4, 4)
    assert error(A.solve(A(x)), x) < 1e-5
    assert np.isnan(jax.jit(lambda strength: A.solve(A(x), strength=strength))(-1.0)).all()


@pytest.mark.parametrize("k", [sampling.cartesian(16), sampling.radial(32) / 2, sampling.spiral(16)])
def test_density_weights_give_the_image_of_the_band(k):
    x = (np.arange(64) - 32) / 64
    bump = np.exp(-np.add.outer((x - 0.1) ** 2, x**2) / 0.005)
    A = Encoding(k / 3, 64, fov=3.0, weights="density")
    assert error(A.adjoint(A.weights * A(bump)), bump) < 0.08


def test_gradients_agree_with_finite_differences():
    def summary(point):
        k, fov, maps, weights, x, y, strength = point
        A = Encoding(k, SHAPE, fov=fov, sensitivities=maps, weights=weights, tolerance=1e-12)
        parts = A(x), A.adjoint(y), A.normal(x), A.solve(y, x, strength)
        return jnp.array(
            [(part.ravel() * np.exp(1j * np.arange(part.size) ** 2)).real.sum() for part in parts]
        )

    point = K, FOV, draw(2, *SHAPE), 1 + abs(draw(len(K))), draw(*SHAPE), draw(2, len(K)), np.array(0.1)
    value, slopes = jax.jit(summary), jax.jit(jax.jacrev(summary))(point)
    for index, (leaf, slope) in enumerate(zip(point, slopes, strict=True)):
        step = draw(*leaf.shape) if np.iscomplexobj(leaf) else draw(*leaf.shape).real
        direction = tuple(step if i == index else 0 * other for i, other in enumerate(point))
        along = (np.asarray(slope) * step).reshape(4, -1).sum(axis=1).real
        np.testing.assert_allclose(along, difference(value, point, direction, 1e-4), rtol=1e-5, atol=1e-7)


def test_normal_needs_no_nufft_and_all_lowers_for_cuda():
    A, x = Encoding(K, SHAPE, fov=FOV), draw(*SHAPE)
    assert not re.search("gather|scatter", str(jax.make_jaxpr(Encoding.normal)(A, x)))
    with as_on_a_gpu():
        slope = jax.jit(jax.grad(lambda k: abs(Encoding(k, SHAPE).solve(draw(len(K)), x, 0.1)).sum()))
        assert "custom_call" not in jax.export.export(slope, platforms=["cuda"])(K).mlir_module()


def test_pixel_means_give_the_samples_of_the_object():
    k = sampling.radial(3)
    close(Encoding(k, 96)(examples.ellipses.pixels(96)), examples.ellipses.samples(k), 3e-4)


MAPS = np.ones((2, *SHAPE))


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: Encoding(K.T, SHAPE), "transpose"),
        (lambda: Encoding(K, (4, 4, 4)), "two axes"),
        (lambda: Encoding(K * [1, np.nan], SHAPE), r"frequencies\[0, 1\]"),
        (lambda: Encoding(K, SHAPE, fov=0), "above 0"),
        (lambda: Encoding(K, SHAPE, weights=-np.ones(70)), r"weights\[0\]"),
        (lambda: Encoding(K, SHAPE, weights=np.ones(7)), "70 frequencies"),
        (lambda: Encoding(K, SHAPE, weights=np.zeros(70)), "not all 0"),
        (lambda: Encoding(K, SHAPE, sensitivities=np.ones((*SHAPE, 1, 4))), "channels last"),
        (lambda: Encoding(K, SHAPE, weights="even"), '"density"'),
        (lambda: Encoding(K, SHAPE, sensitivities=MAPS.transpose(1, 2, 0)), "channels last"),
        (lambda: Encoding(K, SHAPE, sensitivities=MAPS, weights=np.ones((3, 70))), "one batch"),
        (lambda: Encoding(K.astype("f4"), SHAPE, tolerance=1e-9), "in float32"),
        (lambda: Encoding(K, SHAPE)(MAPS[0].T), r"last axes are \(6, 5\)"),
        (lambda: Encoding(K, SHAPE, sensitivities=MAPS).adjoint(np.ones(70)), "each of the 2 channels"),
        (lambda: Encoding(K, SHAPE).solve(np.full(70, np.nan)), r"samples\[0\]"),
        (lambda: Encoding(K, SHAPE).solve(np.ones(70), strength=-1), "not negative"),
    ],
)
def test_bad_input_is_named(call, text):
    with pytest.raises(InputError, match=text):
        call()
