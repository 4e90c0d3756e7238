"""Devices, hosts, the compiler as users have it, and what a GPU would be given."""

import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxrecon
from benchmarks.problems import X
from jaxrecon import Hybrid, examples, sampling
from jaxrecon._base.tracing import on_cpu
from jaxrecon._image.compression import strongest_mixes
from jaxrecon._image.pixels import resized

from .calls import CALLS, agree
from .common import EDGES, K, Y, as_on_a_gpu, close, hybrid

PARTS = 8  # so that each ends well before a test counts as hung


def pytest_apart(file, selection, **environment):
    """For tests that need other settings than JAX was started with here."""
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", f"tests/{file}", *selection]
    own = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_XDIST")}
    done = subprocess.run(command, env=own | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_on_a_mesh():
    pytest_apart("on_a_mesh.py", ["-m", "not slow"], JAX_NUM_CPU_DEVICES="4")


@pytest.mark.slow
@pytest.mark.parametrize("part", range(PARTS))
def test_on_a_mesh_at_length(part):
    pytest_apart("on_a_mesh.py", ["-m", "slow", f"--part={part}/{PARTS}"], JAX_NUM_CPU_DEVICES="4")


@pytest.mark.parametrize("selection", ["not slow", pytest.param("slow", marks=pytest.mark.slow)])
def test_as_users_have_it(selection):
    pytest_apart("as_shipped.py", ["-m", selection], XLA_FLAGS="", JAXRECON_INTERPRET="0")


ENTRY_POINTS = {
    "hybrid": lambda k, y, alpha: hybrid(k, y, method=Hybrid(alpha=alpha)).values,
    "matrix-free": lambda k, y, alpha: hybrid(k, y, method=Hybrid(alpha=alpha), matrix_free=True).values,
    "published": lambda k, y, alpha: hybrid(k, y, method=Hybrid.published(38, alpha=alpha)).values,
    "plan": lambda k, y, alpha: jaxrecon.plan(k, X, edges=EDGES, method=Hybrid(alpha=alpha))(y),
    "automatic": lambda k, y, _: jaxrecon.reconstruct(k, y, X).values,
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
@pytest.mark.slow
def test_values_and_gradients_lower_for_cuda(name):
    function = jax.value_and_grad(lambda *a: ENTRY_POINTS[name](*a).real.sum(), (0, 1, 2))
    arguments = K[1:].astype(np.float32), np.tile(Y[1:], (3, 1)).astype(np.complex64), np.float32(6)
    text = lowered_for_cuda(function, *arguments)
    assert not re.search(r"custom_call @\S*(callback|lapack)", text)
    assert "dot_general" in text
    assert unpinned_products(text) == []


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_the_branches_for_gpus_give_the_same_values(name):
    function, batch, _ = CALLS[name]
    expected = function(batch)
    with as_on_a_gpu():
        agree(function(batch), expected, 1e-8)


def lowered_for_cuda(function, *arguments):
    with as_on_a_gpu(), jax.enable_x64(False):
        return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def unpinned_products(text):
    return [
        line
        for line in text.splitlines()
        if re.search(r"dot_general.*-> \S*f32", line) and "HIGHEST" not in line
    ]


OF_HELPERS = {
    "pixel_means": (lambda pixels: examples.pixel_means(pixels, (5, 5)), np.ones((8, 8), "f4")),
    "compression": (strongest_mixes, np.ones((16, 40), "c8")),
    "resizing": (lambda pixels: resized(pixels, (3, 4, 5)), np.ones((4, 4, 4), "c8")),
}


@pytest.mark.parametrize(
    "name", [*OF_HELPERS, *(pytest.param(name, marks=pytest.mark.slow) for name in CALLS)]
)
def test_no_product_of_ours_is_left_to_tf32(name):
    function, batch, *_ = OF_HELPERS.get(name) or CALLS[name]
    text = lowered_for_cuda(function, batch)
    assert name in CALLS or "dot_general" in text
    assert unpinned_products(text) == []


def branches_in_loops(jaxpr, looped=False):
    """A GPU's host waits at each, in every pass."""
    count = 0
    for step in jaxpr.eqns:
        name = step.primitive.name
        count += looped and name == "cond" and not step.params.get("branches_platforms")
        count += sum(
            branches_in_loops(inner, looped or name == "scan") for inner in jaxprs_in_params(step.params)
        )
    return count


@pytest.mark.parametrize("name", ["image", "image_of_spokes", "own_edges", "unring"])
def test_no_loop_of_known_length_makes_the_host_wait_for_a_gpu(name):
    with as_on_a_gpu():
        assert branches_in_loops(jax.make_jaxpr(CALLS[name].function)(CALLS[name].batch).jaxpr) == 0


@pytest.mark.slow
def test_on_a_gpu_nearby_sizes_and_batches_share_a_compilation(caplog):
    def run(m, points, count):
        k, x, gains = sampling.jittered(m), np.linspace(0, 1, points), np.arange(1.0, count + 1)[:, None]
        result = jaxrecon.reconstruct(k, gains * examples.f2.samples(k), x)
        close(result.values, gains * examples.f2(x), 1e-8)
        assert (result.weights.shape, result.edges.shape) == ((count, len(k)), (count, 2))

    with as_on_a_gpu():
        run(64, 500, 3)
        with jax.log_compiles():
            run(60, 333, 4)
    assert not [record for record in caplog.records if re.match(r"Compiling.*_run", record.message)]


def test_the_default_device_says_where_work_goes():
    with as_on_a_gpu():
        assert not on_cpu()
        with jax.default_device(jax.devices("cpu")[0]):
            assert on_cpu()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs a way to hold a process to one core")
def test_every_program_is_whole_on_one_core():
    """Without threads, one pass that fails on one function leaves the LAPACK calls of all others undone."""
    code = """
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
import jax, numpy as np
from jaxrecon import *
k, x = sampling.jittered(16), np.linspace(0, 1, 50)
calls = [{}, {"edges": ()}, {"method": Hybrid()}, {"edges": (), "method": Hybrid()}]
programs = [lambda y, options=options: reconstruct(k, y, x, **options).values for options in calls]
for program in [*programs, jax.grad(lambda y: programs[0](y).real.sum())]:
    text = jax.jit(program).lower(examples.f2.samples(k)).as_text("hlo")
    print({"TYPED_FFI" in line for line in text.splitlines() if "lapack_" in line})
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["{True}"] * 5


def start(devices, *arguments):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={devices}"
    command = [sys.executable, "-m", "tests.on_devices", *map(str, arguments)]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}, **options)


def finish(*processes):
    try:
        for process in processes:
            output = process.communicate(timeout=400)[0]
            assert "agreed on 4 devices" in output, output
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_four_devices():
    finish(start(4))


@pytest.mark.slow
def test_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    finish(start(2, port, 0), start(2, port, 1))
