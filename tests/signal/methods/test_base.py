"""A method is one file. This is such a file, and every verb takes its method."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrecon
from jaxrecon import Frame, InputError, sampling
from jaxrecon._base.numerics import turn
from jaxrecon._base.settings import reals
from jaxrecon._signal.methods.base import Fit, FixedMethod, Operator

from ...common import BOX, close

K, X = sampling.uniform(16), np.linspace(0, 1, 30)
Y = BOX.samples(K)


class Gauss(FixedMethod):
    """The plain Fourier sum, blurred."""

    width: jax.Array
    tunable: ClassVar = ("width",)
    uses_edges: ClassVar = False

    def __init__(self, width=0.02):
        self.width = reals("width", width)

    def operator(self, sampling, layout, sizes):
        k = sampling.frequencies
        return Sum(jnp.exp(-((self.width * k) ** 2))[:, None] * turn(jnp.outer(k, layout.points.position)))


class Sum(Operator):
    matrix: jax.Array

    def __call__(self, samples):
        return Fit(samples @ self.matrix, misfit=0 * samples)


def blurred(width):
    return np.exp(2j * np.pi * np.outer(X, K)) @ (Y * np.exp(-((width * K) ** 2)))


def test_every_verb_takes_a_new_method(tmp_path):
    jaxrecon.files.save_method(tmp_path / "gauss.json", Gauss(0.05))
    method = jaxrecon.files.load_method(tmp_path / "gauss.json")
    close(jaxrecon.reconstruct(K, Y, X, method=method).values, blurred(0.05), 1e-12)
    close(jaxrecon.plan(K, X, method=method)(Y), blurred(0.05), 1e-12)
    close(jaxrecon.Layer(K, X, method=method)(Y), blurred(0.05), 1e-12)
    tuned = jaxrecon.tune(method, K, Y, X, blurred(0.1), edges=(), steps=60)
    assert tuned.method.width == pytest.approx(0.1, rel=0.02)


def test_the_base_class_is_refused():
    with pytest.raises(InputError, match="derive"):
        jaxrecon.reconstruct(K, Y, X, edges=(), method=jaxrecon.Method())


def test_nearby_numbers_of_modes_compile_once(caplog):
    x = np.linspace(0, 1, 23)
    with jax.log_compiles():
        for n in (10, 11, 12):
            expected = np.exp(2j * np.pi * np.outer(x, K)) @ (Y * (abs(K) <= n))
            close(jaxrecon.reconstruct(K, Y, x, method=Frame(n)).values, expected, 1e-12)
    assert sum(record.message.startswith("Compiling") for record in caplog.records) == 1
