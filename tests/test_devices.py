"""Chunks, devices, hosts, and lowering for GPUs."""

import os
import re
import socket
import subprocess
import sys

import h5py
import jax
import numpy as np
import pytest

import jaxrecon
from benchmarks.problems import X
from jaxrecon import Hybrid, InputError, examples, sampling
from jaxrecon._base.tracing import on_cpu

from .common import BOX, EDGES, K, Y, as_on_a_gpu, close, hybrid


def test_a_batch_streams_from_disk_to_disk(tmp_path, capsys):
    operator, scales = jaxrecon.plan(K, X, edges=EDGES), np.arange(11.0)[:, None]
    with h5py.File(tmp_path / "batch.h5", "w") as file:
        file["samples"] = scales * Y
        out = file.create_dataset("values", (11, len(X)), complex)
        jaxrecon.stream(operator, file["samples"], out=out, chunk_size=4, progress=True)
        close(out[:], scales * examples.f2(X), 1e-9)
    assert "100%" in capsys.readouterr().err
    with pytest.raises(InputError, match="`out` holds float64"):
        jaxrecon.stream(operator, scales * Y, out=np.zeros((11, len(X))), chunk_size=4)
    with pytest.raises(InputError, match="one row per signal"):
        jaxrecon.stream(lambda y: (y, K), scales * Y)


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
    function = jax.jit(jax.value_and_grad(lambda *a: ENTRY_POINTS[name](*a).real.sum(), (0, 1, 2)))
    arguments = K[1:].astype(np.float32), np.tile(Y[1:], (3, 1)).astype(np.complex64), np.float32(6)
    with as_on_a_gpu(), jax.enable_x64(False):
        text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search(r"custom_call @\S*(callback|lapack)", text)
    products = [line for line in text.splitlines() if "dot_general" in line and re.search(r"-> \S*f32", line)]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.slow
def test_the_branches_for_gpus_give_the_same_values():
    k, scales = sampling.jittered(16), np.array([[1], [2j], [-3]])
    y, weights = examples.add_noise(scales * BOX.samples(k), 40), np.linspace(1, 2, 3 * len(k)).reshape(3, -1)

    def values():
        return [
            jaxrecon.plan(k, X, edges=BOX.edges)(y),
            hybrid(k, y, edges=BOX.edges, weights=weights).values,
            jaxrecon.reconstruct(k, y, X).values,
        ]

    expected = values()
    with as_on_a_gpu():
        close(values(), expected, 1e-8)


def test_the_default_device_says_where_work_goes():
    with as_on_a_gpu():
        assert not on_cpu()
        with jax.default_device(jax.devices("cpu")[0]):
            assert on_cpu()


@pytest.mark.slow
def test_with_the_compiler_flags_that_users_have():
    """Some of these 200 points fall on the grid of the NUFFT, where fusion can go wrong."""
    code = """
import jax, numpy as np, jaxrecon
jax.config.update("jax_enable_x64", True)
f, k, x = jaxrecon.examples.f2, jaxrecon.sampling.jittered(64), (np.arange(200) + 0.5) / 200
y, options = jaxrecon.examples.add_noise(f.samples(k), 40), {"edges": f.edges, "method": jaxrecon.Hybrid()}
dense, free = (jaxrecon.reconstruct(k, y, x, matrix_free=m, **options).values for m in (False, True))
print(abs(dense - free).max(), abs(jaxrecon.reconstruct(k, f.samples(k), x).values - f(x)).max())
"""
    plain = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    close(np.array(subprocess.check_output([sys.executable, "-c", code], env=plain).split(), float), 0, 1e-9)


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
