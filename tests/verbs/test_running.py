"""However a batch is shared out, each signal's result comes back in its place."""

import jax
import numpy as np
import pytest

import jaxrecon
from jaxrecon._base.compiling import quick_jit
from jaxrecon._signal.problem.arguments import gather
from jaxrecon._verbs.running import run

from ..common import K, X, Y, close


@quick_jit("factor")
def sums(arguments, factor):
    return factor * (arguments.samples * arguments.weights).sum(axis=-1), arguments.samples[..., :0]


@pytest.mark.parametrize("batch", [(1,), (3, 2), (5, 7)])
def test_every_signal_keeps_its_place_and_its_weights(batch):
    samples, weights = np.random.default_rng(0).random((2, *batch, len(K)))
    arguments = gather(K, samples=samples, weights=weights, domain=(0, 1))
    totals, empty = run(sums, arguments, (2,), apart=batch, small=False, adaptive=True)
    close(totals, 2 * (samples * weights).sum(axis=-1), 1e-12)
    assert empty.shape == (*batch, 0)


@pytest.mark.slow
def test_a_constant_batch_can_stand_inside_a_traced_function():
    def scaled(gain):
        return gain * jaxrecon.reconstruct(K, np.stack([Y, Y]), X).values

    assert jax.eval_shape(scaled, 1.0).shape == (2, len(X))


@pytest.mark.parametrize("obstacle", ["a rename in JAX", "the switch"])
def test_what_is_not_interpreted_is_compiled(obstacle, monkeypatch):
    tried = []

    def fail(equation):
        tried.append(equation)
        raise KeyError("dimension_numbers")

    monkeypatch.setattr("jaxrecon._base.interpreter.program.rule_for", fail)
    monkeypatch.setenv("JAXRECON_INTERPRET", "0" if obstacle == "the switch" else "1")
    close(quick_jit()(lambda x: x @ x).interpreted(np.arange(4.0)), 14, 0)
    assert len(tried) == (obstacle != "the switch")
