"""Fixed methods give what they gave in release 2280657, and what it stored still opens."""

from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

from jaxrecon import files

from ..common import close
from . import record_scans as record

FILES = Path(__file__).parent / "scans"
EXPECTED = dict(np.load(FILES / "expected.npz"))
ROUNDING = 1e-8  # which an image's rounds amplify
LONG = {"volume", "curves", "encoding", "half"}  # to compile


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in LONG)) for n in record.CALLS]
)
def test_a_fixed_method_keeps_its_values_on_clean_samples(name):
    close(record.CALLS[name](), EXPECTED[name], ROUNDING)


@pytest.mark.parametrize(
    "name",
    [
        "signal.csv",
        *(kind + suffix for kind in ("signal", "volume", "outlines") for suffix in record.SUFFIXES),
    ],
)
def test_a_result_file_opens_whole(name):
    content, kind = files.read_result(FILES / name), f"{Path(name).stem}."
    assert content.pop("settings")["jaxrecon"] == "0.1.0"
    expected = {key.removeprefix(kind): array for key, array in EXPECTED.items() if key.startswith(kind)}
    assert content.keys() == expected.keys()
    for key, array in expected.items():
        np.testing.assert_array_equal(content[key], array)
        assert np.shape(content[key]) == array.shape


def test_a_table_of_outlines_is_written_as_it_was(tmp_path):
    from jaxrecon import Outlines
    from jaxrecon.files._outlines import write_outlines

    stored = (EXPECTED[f"outlines.{name}"] for name in ("values", "areas", "centres", "status"))
    write_outlines(tmp_path / "outlines.csv", {0: Outlines(*stored)}, {})
    assert (tmp_path / "outlines.csv").read_text() == (FILES / "outlines.csv").read_text()


@pytest.mark.parametrize("name", record.METHODS)
def test_a_method_file_opens_whole(name):
    assert eqx.tree_equal(files.load_method(FILES / f"{name}.json"), record.METHODS[name])


def test_a_checkpoint_of_a_model_opens_whole():
    model = eqx.tree_deserialise_leaves(FILES / "model.eqx", record.model())
    close(np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(model)]), EXPECTED["model"], 0)


@pytest.mark.slow
def test_a_checkpoint_of_a_model_gives_the_same_values():
    model = eqx.tree_deserialise_leaves(FILES / "model.eqx", record.model())
    close(model["layer"](record.Y), EXPECTED["model.layer"], ROUNDING)
    close(record.image(model["unrolled"]), EXPECTED["model.unrolled"], ROUNDING)
