"""Images come out as they did in release 5021fea, and what it stored of them still opens."""

from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

from jaxrecon import Auto, EdgeAdaptive, files

from ..common import close
from . import record_images as record
from .record_images import KEPT

FILES = Path(__file__).parent / "images"
EXPECTED = dict(np.load(FILES / "expected.npz"))
ROUNDING = 1e-8  # which the rounds amplify
GRIDDING = 1e-7  # the same for the release's own NUFFT, which was good to 1e-9


@pytest.mark.parametrize("name", record.CALLS)
def test_a_fixed_method_keeps_its_values(name):
    image = record.call(**record.CALLS[name])
    close(image.values[KEPT], EXPECTED[name], GRIDDING if name.startswith("spokes") else ROUNDING)
    close(image.residual, EXPECTED[f"{name}.residual"], ROUNDING)


@pytest.mark.parametrize("suffix", record.SUFFIXES)
def test_a_result_file_opens_whole(suffix):
    content = files.read_result(FILES / f"result{suffix}")
    settings = content.pop("settings")
    assert (settings["source"], settings["method"]["method"]) == ("phantoms", "Auto")
    expected = {name.removeprefix("result."): a for name, a in EXPECTED.items() if name.startswith("result.")}
    assert content.keys() == expected.keys()
    for name, array in expected.items():
        np.testing.assert_array_equal(content[name], array, strict=True)


@pytest.mark.parametrize("name", record.METHODS)
def test_a_method_file_opens_whole(name):
    assert eqx.tree_equal(files.load_method(FILES / f"{name}.json"), record.METHODS[name])


def test_a_stored_choice_of_auto_gives_the_same_values():
    image = record.call(method=files.load_method(FILES / "chosen.json"))
    close(image.values[KEPT], EXPECTED["chosen"], ROUNDING)


def test_a_checkpoint_gives_the_same_values():
    method = eqx.tree_deserialise_leaves(FILES / "edge_adaptive.eqx", EdgeAdaptive())
    close(record.call(method=method).values[KEPT], EXPECTED["trained"], ROUNDING)


def test_the_methods_in_a_checkpoint_of_a_model_leave_its_other_leaves_in_place():
    model = eqx.tree_deserialise_leaves(FILES / "model.eqx", (Auto(1.0), Auto(), EdgeAdaptive(), np.zeros(3)))
    close(np.hstack(jax.tree.leaves(model)), [0.002, 0.45, 3.1, 1.1, 0.28, 1.75, 2.3, 0, 1, 2], 1e-15)
