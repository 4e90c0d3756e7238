"""Settings for the tests: the CPU, float64, no silent broadcasting, and quick, cached compilation.

`pytest -m gpu` sees the GPU too, and has the compiler as users do.
"""

import os
import subprocess
import sys

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# Compiling is most of the tests' time, and these cut it to a third. XLA aborts on a flag that it has dropped.
QUICK = (
    "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
    "--xla_disable_hlo_passes=tree_reduction_rewriter"
)


def pytest_addoption(parser):
    parser.addoption("--part", default="0/1", metavar="I/N", help="run every Nth test, from the Ith")


def pytest_collection_modifyitems(config, items):
    first, step = map(int, config.option.part.split("/"))
    items[:] = items[first::step]


def pytest_configure(config):
    if config.option.markexpr == "gpu":
        os.environ.setdefault(
            "XLA_PYTHON_CLIENT_PREALLOCATE", "false"
        )  # each worker would take three quarters
        os.environ.setdefault("XLA_FLAGS", "")
    else:
        os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads would slow the other worker
    if "XLA_FLAGS" not in os.environ:
        probe = [sys.executable, "-c", "import jax.numpy; jax.numpy.ones(1)"]
        failed = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": QUICK}, capture_output=True).returncode
        os.environ["XLA_FLAGS"] = "" if failed else QUICK
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def _first_calls():
    """Each test is interpreted or compiled as it would be in a process of its own."""
    from jaxrecon._base.compiling import WORK_SO_FAR

    WORK_SO_FAR.clear()


@pytest.fixture(autouse=True, scope="session")
def _cache(tmp_path_factory):
    import jax

    folder = tmp_path_factory.getbasetemp()
    shared = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled"
    jax.config.update(
        "jax_compilation_cache_dir", os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(shared))
    )
