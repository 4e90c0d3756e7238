"""Bad arguments get an error that names them."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxrecon
from benchmarks.problems import X
from jaxrecon import Auto, Frame, Hybrid, InputError, ReconstructionWarning, Status, sampling

from ...common import EDGES, K, Y, close, hybrid


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": K[None]}, "`frequencies`.*vmap"),
        ({"k": Y, "y": K}, "`frequencies` must be real"),
        ({"k": [], "y": []}, "`frequencies` is empty"),
        ({"y": Y[1:]}, "`samples` has shape"),
        ({"y": np.zeros((len(K), 3))}, "transpose"),
        ({"y": ["a"] * len(K)}, "`samples` must hold numbers"),
        ({"y": np.ma.masked_less(abs(Y), 0.01)}, "`samples` has masked"),
        ({"x": np.where(X > 0.5, np.nan, X)}, r"x\[250\]"),
        ({"edges": [0.3, 1.5]}, r"edges\[1\] is 1.5"),
        ({"edges": [np.nan, 0.5]}, r"edges\[0\]"),
        ({"domain": (1, 0)}, "`domain`"),
        ({"domain": 1.0}, "`domain`"),
        ({"weights": np.where(K > 60, -1.0, 1)}, r"weights\[12[45]\]"),
        ({"weights": 0 * K}, "`weights`"),
        ({"method": Hybrid}, r"write Hybrid\(\)"),
        ({"method": "hybrid"}, "not a method"),
        ({"method": Hybrid(alpha=[1, 2])}, "number of pieces is 3"),
        ({"method": Frame(100)}, "at most 64"),
        ({"method": Hybrid.published(), "matrix_free": True}, "no matrix-free"),
    ],
)
def test_reconstruct(arguments, message):
    with pytest.raises(InputError, match=message):
        hybrid(**arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Hybrid(delta=0.6), "fraction of the domain"),
        (lambda: Hybrid(alpha=-1), "`alpha`"),
        (lambda: Hybrid(modes=2.5), "`modes`"),
        (lambda: Hybrid(degree=3, max_degree=4), "only one"),
        (lambda: Auto(max_edges=0), "`max_edges`"),
        (lambda: jaxrecon.plan(K, X, method=Auto()), "result.method"),
        (lambda: jaxrecon.find_edges(K, Y, joint=True), "joint"),
        (lambda: jaxrecon.Layer(K, X, trainable=["x"]), "`trainable`"),
        (lambda: jaxrecon.tune(Frame(), K, Y, X), "nothing to tune"),
        (lambda: jaxrecon.tune(Hybrid(), K, Y, X, X[1:], edges=EDGES), "`targets`"),
        (lambda: jaxrecon.tune(Hybrid(), K, Y, X, X, free=["gamma"]), "`free`"),
        (lambda: jaxrecon.tune(Hybrid(), K, Y * np.nan, X, X), r"samples\[0\]"),
        (lambda: jaxrecon.stream(abs, Y), "give a batch"),
    ],
)
def test_other_functions(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_under_jit_the_status_tells_and_one_bad_signal_spoils_no_other():
    batch = np.array([Y, Y, Y])
    batch[1, 4] = np.nan
    result = jax.jit(lambda y: hybrid(y=y))(batch)
    assert result.status.tolist() == [0, Status.BAD_SAMPLES, 0]
    assert np.isnan(result.values[1]).all()
    close(result.values[2], hybrid().values, 1e-12)


def test_too_many_modes_for_the_pattern_warn():
    with pytest.warns(ReconstructionWarning, match="fewer modes"):
        hybrid(sampling.log(64), method=Frame(64))


def test_importing_loads_nothing_from_the_rim_and_leaves_x64_alone():
    code = """
import sys, jaxrecon, jax
jaxrecon.reconstruct, jaxrecon.tune, jaxrecon.Layer, jaxrecon.files, jaxrecon.theory
print({"matplotlib", "typer", "rich", "h5py", "scipy.io"} & set(sys.modules), jax.config.jax_enable_x64)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["set()", "False"]
