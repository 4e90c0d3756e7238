"""Each main call and its gradient on a GPU, beside the CPU's, in both precisions: `make test-gpu`."""

import functools

import jax
import numpy as np
import pytest

import jaxrecon
from jaxrecon import Hybrid, Unrolled

from . import calls
from .calls import CALLS, agree

pytestmark = pytest.mark.gpu
FLOAT64 = 1e-7  # which the solvers' tolerances leave
FLOAT32 = 1e-5  # at the least, which a product in TF32 misses by a factor of 50
SLACK = 10  # times what float32 costs the CPU in the same call, since a GPU sums in another order


@pytest.fixture(scope="module")
def gpu():
    if jax.default_backend() != "gpu":
        pytest.skip("needs a GPU, and `make test-gpu`")
    return jax.devices()[0]


def on(device, x64, run):
    with jax.default_device(device), jax.enable_x64(x64):
        return jax.device_get(run())


def compare(gpu, x64, run):
    cpu = jax.devices("cpu")[0]
    found, expected = on(gpu, x64, run), on(cpu, x64, run)
    exact = expected if x64 else on(cpu, True, run)
    for ours, theirs, best in zip(*map(jax.tree.leaves, (found, expected, exact)), strict=True):
        lost = abs(theirs - best).max() / abs(best).max()
        agree(ours, theirs, FLOAT64 if x64 else FLOAT32 + SLACK * lost)


both_precisions = pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])


@both_precisions
@pytest.mark.parametrize("name", CALLS)
def test_values(gpu, name, x64):
    function, batch, _ = CALLS[name]
    with jax.default_matmul_precision(
        "highest" if name == "unrolled" else None
    ):  # a network's is the caller's
        compare(gpu, x64, functools.partial(function, batch))


@both_precisions
@pytest.mark.parametrize("name", [name for name in CALLS if CALLS[name].has_gradient])
def test_gradients(gpu, name, x64):
    with jax.default_matmul_precision("highest" if name == "unrolled" else None):
        compare(gpu, x64, functools.partial(jax.jit(CALLS[name].slope), CALLS[name].batch))


@both_precisions
def test_tuning(gpu, x64):
    problem = calls.K, calls.Y, calls.X, calls.TRUTH
    compare(
        gpu, x64, lambda: jaxrecon.tune(Hybrid(), *problem, edges=calls.OWN_EDGES, steps=3, starts=1).losses
    )


@both_precisions
def test_training(gpu, x64):
    def losses():
        method = Unrolled(calls.Network(jax.dtypes.canonicalize_dtype(float)), rounds=1)
        return jaxrecon.tune_image(method, calls.LATTICE, calls.SCANS, calls.PIXELS, steps=3).losses

    with jax.default_matmul_precision("highest"):
        compare(gpu, x64, losses)


def test_streaming_over_all_devices(gpu):
    operator, y = jaxrecon.plan(calls.K, calls.X, edges=calls.OWN_EDGES[0]), np.tile(calls.Y, (9, 1))
    agree(jaxrecon.stream(jaxrecon.distribute(operator), y, chunk_size=7), operator(y), FLOAT64)


@pytest.mark.parametrize("name", ["plan", "auto", "image", "unring"])
def test_a_result_lies_where_its_samples_do(gpu, name):
    for device in (gpu, jax.devices("cpu")[0]):
        assert CALLS[name].function(jax.device_put(CALLS[name].batch, device)).devices() == {device}
