"""Arrays, results and methods on disk."""

import json
import tempfile
import zipfile
from pathlib import Path

import equinox as eqx
import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.io import savemat

from jaxrecon import Auto, Filter, Frame, Hybrid, InputError, PiecewisePolynomial, Result, files
from jaxrecon.files._results import writing

numbers = st.floats(-1e300, 1e300)
complexes = st.builds(complex, numbers, numbers)


def matlab_73(path, **content):
    """As MATLAB writes it: a header block, reversed axes, and complex numbers as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in content.items():
            array = np.ascontiguousarray(np.atleast_2d(array).T)
            file[name] = array.view([("real", float), ("imag", float)]) if np.iscomplexobj(array) else array
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def hdf5(path, **content):
    with h5py.File(path, "w") as file:
        file.update(content)


def table(path, frequencies, samples):
    np.savetxt(
        path, np.c_[frequencies, samples.real, samples.imag], delimiter=",", header="frequency,real,imag"
    )


WRITERS = {
    "a.npz": np.savez,
    "a.h5": hdf5,
    "a.mat": lambda path, **content: savemat(path, content),
    "b.mat": matlab_73,
}


@pytest.mark.parametrize("name", [*WRITERS, "a.csv"])
@given(
    st.integers(1, 6).flatmap(
        lambda n: st.tuples(arrays(float, n, elements=numbers), arrays(complex, n, elements=complexes))
    )
)
def test_samples_round_trip(name, content):
    with tempfile.TemporaryDirectory() as folder:
        WRITERS.get(name, table)(Path(folder, name), frequencies=content[0], samples=content[1])
        data = files.read_samples(Path(folder, name))
    assert (data.frequencies.tolist(), data.samples.tolist()) == (content[0].tolist(), content[1].tolist())


@pytest.mark.parametrize("name", WRITERS)
def test_columns_batches_names_and_conventions(tmp_path, name):
    k, y = np.arange(3.0), np.arange(6).reshape(2, 3) * (1 + 2j)
    WRITERS[name](tmp_path / name, w=k[:, None], column=y[:1].T, rows=y, columns=y.T, a=y.real, b=y.imag)
    for samples, expected in [("column", y[0]), ("rows", y), ("columns", y), (("a", "b"), y)]:
        data = files.read_samples(tmp_path / name, frequencies="w", samples=samples, units="radians", sign=1)
        assert data.samples.tolist() == expected.tolist()
        np.testing.assert_allclose(data.frequencies, -k / (2 * np.pi))
    with pytest.raises(InputError, match=r"no array 'frequencies'.*'column'"):
        files.read_samples(tmp_path / name)


def test_a_square_matlab_matrix_needs_its_axis(tmp_path):
    savemat(tmp_path / "a.mat", {"frequencies": [0, 1], "samples": [[1, 2], [3, 4]]})
    with pytest.raises(InputError, match="--axis"):
        files.read_samples(tmp_path / "a.mat")
    assert files.read_samples(tmp_path / "a.mat", axis=0).samples.tolist() == [[1, 3], [2, 4]]


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_refused(tmp_path, name):
    WRITERS[name](tmp_path / name, frequencies=np.arange(99.0), samples=np.ones(99, complex))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-700])
    with pytest.raises(InputError, match=name):
        files.read_samples(tmp_path / name)


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "a.npz", frequencies=[0.0], samples=np.array([{}], object))
    with pytest.raises(InputError, match="not plain numbers"):
        files.read_samples(tmp_path / "a.npz")


@pytest.mark.parametrize(("count", "message"), [(10**12, "limit"), (10**8, "holds less")])
def test_a_small_archive_that_declares_a_huge_array(tmp_path, count, message):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("frequencies.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (count,)}
        )
    with pytest.raises(InputError, match=message):
        files.read_samples(tmp_path / "a.npz")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["frequencies"] = [0.0, 1.0]
        file.create_dataset("samples", (count, 2), complex, chunks=(1, 2))[0] = 1
    with pytest.raises(InputError, match="not all of it was written"):
        files.read_samples(tmp_path / "a.h5")


def result(values, edges=(0.3, 0.7)):
    batch = values.shape[:-1]
    return Result(values, np.array(edges), Hybrid(0.01), np.full(batch, 0.1), np.zeros(batch, np.int32), None)


@pytest.mark.parametrize("suffix", [".npz", ".csv", ".tsv", ".mat", ".h5"])
@given(
    st.one_of(
        arrays(float, array_shapes(max_side=3), elements=numbers),
        arrays(complex, array_shapes(max_side=3), elements=complexes),
    ),
    st.lists(numbers, max_size=2),
    st.text(),
)
def test_results_round_trip(suffix, values, edges, note):
    x = np.linspace(0, 1, values.shape[-1])
    with tempfile.TemporaryDirectory() as folder:
        files.write_result(Path(folder, "out" + suffix), x, result(values, edges), note=note)
        stored = files.read_result(Path(folder, "out" + suffix))
    assert [stored[name].tolist() for name in ("x", "values", "edges")] == [
        x.tolist(),
        values.tolist(),
        edges,
    ]
    assert (stored["values"].dtype, stored["status"].shape) == (values.dtype, values.shape[:-1])
    assert (stored["settings"]["note"], stored["settings"]["method"]["settings"]["delta"]) == (note, 0.01)


def test_text_in_a_table_starts_no_cell(tmp_path):
    files.write_result(tmp_path / "a.csv", [0.5], result(np.ones(1)), note="a,=1+1;@b\n=c\t=d")
    cells = (
        (tmp_path / "a.csv").read_text().replace("\n", ",").replace(";", ",").replace("\t", ",").split(",")
    )
    assert not [cell for cell in cells if cell.startswith(("=", "@"))]


@pytest.mark.parametrize("name", ["out.npz", "out.h5"])
def test_an_interrupted_write_leaves_the_earlier_file_whole(tmp_path, name):
    (tmp_path / name).write_text("earlier")
    with pytest.raises(KeyboardInterrupt), writing(tmp_path / name, (3,), float, {}):
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "earlier"}


@pytest.mark.parametrize(
    "method",
    [
        Hybrid(),
        Hybrid.published(76),
        Hybrid(0.0, [1, 2], degree=[3, -1], ridge=[0.1, 2]),
        Filter(),
        Frame(3),
        PiecewisePolynomial(),
        Auto(0.1),
    ],
)
def test_methods_round_trip(tmp_path, method):
    files.save_method(tmp_path / "m.json", method)
    assert eqx.tree_equal(files.load_method(tmp_path / "m.json"), method)


VERSION_1 = {
    "format": "jaxrecon-method",
    "version": 1,
    "method": "Hybrid",
    "settings": {"delta": 0.02, "max_degree": 7},
}


def test_version_1_opens(tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(VERSION_1))
    assert eqx.tree_equal(files.load_method(tmp_path / "m.json"), Hybrid(0.02, max_degree=7))
    (tmp_path / "r.csv").write_text(
        'x,real,imag\n# format_version: 1\n# settings: {"real": false}\n'
        "# edges: [0.3]\n# shape: [1]\n0.5,1,2\n"
    )
    stored = files.read_result(tmp_path / "r.csv")
    assert (stored["values"], stored["edges"], stored["settings"]) == ([1 + 2j], [0.3], {"real": False})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "upgrade"),
        ({"format": 1}, "does not hold a method"),
        ({"method": "Magic"}, "one of"),
        ({"settings": {"gamma": 1}}, "'gamma'"),
        ({"settings": {"alpha": "big"}}, "`alpha`"),
        ({"settings": {"delta": 3}}, "`delta`"),
    ],
)
def test_a_bad_method_file_is_refused(tmp_path, change, message):
    (tmp_path / "m.json").write_text(json.dumps(VERSION_1 | change))
    with pytest.raises(InputError, match=message):
        files.load_method(tmp_path / "m.json")
