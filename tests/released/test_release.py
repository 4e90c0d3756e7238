"""Programs written against any release keep working, and what 2a04467 stored still opens."""

import json
import re
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxrecon
from jaxrecon import examples, files

from ..common import close
from . import record
from .record import KEPT, K, X, Y

FILES = Path(__file__).parent / "files"
SURFACES = {
    release: json.loads((FILES.with_name(folder) / "surface.json").read_text())
    for release, folder in {"2a04467": "files", "5021fea": "images", "2280657": "scans"}.items()
}
EXPECTED = dict(np.load(FILES / "expected.npz"))
TODAY = record.surface()
ROUNDING = 1e-10


# The record of 5021fea lists the methods' hooks too, which `Method` has always called the package's own.
NOT_PUBLIC = re.compile(r"(Hybrid|Filter)\.(?!published)")


@pytest.mark.parametrize(
    ("release", "name"),
    [(r, name) for r in SURFACES for name in SURFACES[r]["names"] if not NOT_PUBLIC.match(name)],
)
def test_a_name_keeps_its_arguments(release, name):
    old, new = SURFACES[release]["names"][name] or [], TODAY["names"][name] or []
    old = [parameter for parameter in old if not parameter[0].startswith("_")]
    positional = [parameter for parameter in old if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(positional)] == positional
    assert [parameter for parameter in old if parameter not in new] == []
    assert [parameter for parameter in new if parameter not in old and parameter[2] is None] == []


@pytest.mark.parametrize("release", SURFACES)
def test_fields_status_bits_and_flags_stay(release):
    for name, fields in SURFACES[release]["fields"].items():
        assert TODAY["fields"][name][: len(fields)] == fields
    assert SURFACES[release]["status"].items() <= TODAY["status"].items()
    for name, flags in SURFACES[release]["flags"].items():
        assert {flag: TODAY["flags"][name][flag] for flag in flags} == flags


@pytest.mark.parametrize("name", record.CALLS)
def test_a_fixed_method_keeps_its_values(name):
    """A `Hybrid` that gauges the noise is judged against the truth. Its linear form is as it was."""
    options = {"frequencies": K, "samples": Y, "x": X, "edges": record.EDGES} | record.CALLS[name]
    result = jaxrecon.reconstruct(**options | {"method": options["method"].linear()}, throw=False)
    close(result.values[KEPT], EXPECTED[name], ROUNDING)
    close(result.residual, EXPECTED[f"{name}.residual"], ROUNDING)


@pytest.mark.parametrize("suffix", record.SUFFIXES)
def test_a_result_file_opens_whole(suffix):
    content = files.read_result(FILES / f"result{suffix}")
    settings = content.pop("settings")
    assert (settings["domain"], settings["method"]["method"]) == ([0, 1], "Auto")
    expected = {name.removeprefix("result."): a for name, a in EXPECTED.items() if name.startswith("result.")}
    assert content.keys() == expected.keys()
    for name, array in expected.items():
        np.testing.assert_array_equal(content[name], array)


@pytest.mark.parametrize("name", record.METHODS)
def test_a_method_file_opens_whole(name):
    loaded, method = files.load_method(FILES / f"{name}.json"), record.METHODS[name]
    assert jax.tree.structure(loaded) == jax.tree.structure(method)
    jax.tree.map(np.testing.assert_array_equal, loaded, method)


def test_a_stored_choice_of_auto_gives_the_same_values():
    operator = jaxrecon.plan(
        K, X, edges=EXPECTED["chosen.edges"], method=files.load_method(FILES / "chosen.json")
    )
    close(operator(examples.add_noise(examples.packet.samples(K), 40))[KEPT], EXPECTED["chosen"], 1e-8)


def test_a_checkpoint_of_a_layer_gives_the_same_values():
    layer = eqx.tree_deserialise_leaves(FILES / "layer.eqx", record.layer())
    linear = jaxrecon.plan(layer.frequencies, X, edges=record.EDGES, method=layer.method, noise=0)
    close(linear(Y)[KEPT], EXPECTED["layer"], ROUNDING)
