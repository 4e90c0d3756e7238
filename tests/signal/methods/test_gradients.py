"""Derivatives, against finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrecon import Hybrid, examples, reconstruct, sampling

from ...common import EDGES, K, difference

X = np.random.default_rng(0).uniform(0.001, 0.999, 60)
X[:6] = 0.3 + np.array([-0.024, -0.021, -0.01, 0.005, 0.0215, 0.023])  # around the hand-over
STEPS = {
    "delta": 1e-6,
    "alpha": 1e-4,
    "kappa": 1e-5,
    "samples": 1e-3,
    "frequencies": 1e-4,
    "edges": 1e-6,
    "x": 1e-6,
}
VARIANTS = ["repaired", "smoothed"]


def loss(variant, p):
    method = Hybrid(
        p["delta"],
        p["alpha"],
        p["kappa"],
        modes=38,
        extrapolation_degree=3,
        variant=variant,
        noise=0 if variant == "repaired" else None,
    )
    values = reconstruct(p["frequencies"], p["samples"], p["x"], edges=p["edges"], method=method).values
    return jnp.sum(jnp.sin(values.real + np.arange(len(X))) + values.imag**2)


value = jax.jit(loss, static_argnums=0)
reverse = jax.jit(jax.grad(loss, 1), static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def forward(variant, point, direction):
    """The slope in forward mode, and the Hessian's product with the direction."""
    return jax.jvp(jax.value_and_grad(functools.partial(loss, variant)), (point,), (direction,))[1]


def problem(k, name):
    y = examples.add_noise(examples.f2.samples(k), 20)
    point = {
        "delta": 0.02,
        "alpha": 5.0,
        "kappa": 0.7,
        "samples": y,
        "frequencies": k,
        "edges": EDGES,
        "x": X,
    }
    point, rng = jax.tree.map(np.asarray, point), np.random.default_rng(1)
    direction = {
        key: np.asarray((key == name) * rng.normal(size=a.shape), a.dtype) for key, a in point.items()
    }
    return point, direction | {"samples": (1 + 2j) * direction["samples"]}


def inner(a, b):
    return sum(np.sum(a[key] * b[key]).real for key in a)


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("k", [K, sampling.uniform(64)], ids=["jittered", "uniform"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_first_and_second_derivatives(variant, k, name):
    point, direction = problem(k, name)
    expected = difference(functools.partial(value, variant), point, direction, STEPS[name])
    slope, curvature = forward(variant, point, direction)
    assert inner(reverse(variant, point), direction) == pytest.approx(expected, rel=1e-5)
    assert slope == pytest.approx(expected, rel=1e-5)
    expected = difference(lambda p: inner(reverse(variant, p), direction), point, direction, STEPS[name] / 10)
    assert inner(curvature, direction) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("variant", VARIANTS)
def test_finite_on_an_edge_on_the_hand_over_and_midway(variant):
    point, direction = problem(K, "x")
    point["x"] = np.resize([0, 0.3, 0.7, 1, 0.28, 0.32, 0.325, 0.5, 0.15, 0.85, -1], len(X))
    for edges in (EDGES, np.array([0.3, 0.3]), np.array([0.0, 1.0])):
        derivatives = (
            reverse(variant, point | {"edges": edges}),
            forward(variant, point | {"edges": edges}, direction),
        )
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(derivatives))
