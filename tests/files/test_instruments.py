"""Polar tables, Touchstone, MATLAB's structs, packed HDF5, and files that must stay private."""

import json
import struct

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from jaxrecon import InputError, files
from jaxrecon.files._disk import replacing
from jaxrecon.files._results import writing
from jaxrecon.files._table import Table

from ..common import close

EXPECTED = [0.1j, -10, 1]
MA, DB = "1 0.1 90\n2 10 180\n3 1 0\n", "1 -20 90\n2 20 180\n3 0 0\n"
RADIANS = f"1 0.1 {np.pi / 2}\n2 10 {np.pi}\n3 1 0\n"
POLAR = {
    "words.csv": ("Frequency (MHz),Magnitude,Phase (deg)\n" + MA.replace(" ", ","), "MHz", {}),
    "decibels.csv": ("Freq;Mag [dB];Phase [°]\n" + DB.replace(" ", ";"), None, {}),
    "radians.tsv": ("freq_hz\tabs\tphase_rad\n" + RADIANS.replace(" ", "\t"), "Hz", {}),
    "swapped.csv": ("k,Angle (deg),Amplitude\n1,90,0.1\n2,180,10\n3,0,1\n", None, {}),
    "analyser.csv": (
        "!CSV A.01\nBEGIN CH1\nFreq(Hz),S11(DB),S11(DEG)\n" + DB.replace(" ", ",") + "END\n",
        "Hz",
        {},
    ),
    "units.csv": ("Frequency,Mag,Phase\nkHz,dB,deg\n" + DB.replace(" ", ",") + "END,,\n", "kHz", {}),
    "option line.txt": ("! a remark\n# Hz S MA R 50\n" + MA, "Hz", {}),
    "any case.s1p": (
        "[Version] 2.0\n# db r 50 mhz s ! remark\n! freq dBS11 angS11\n"
        + DB.replace("\n", " ! x\n")
        + "[End]",
        "MHz",
        {},
    ),
    "defaults.s1p": (MA, "GHz", {}),
    "parts.s1p": ("# GHz S RI R 50\n1 0 0.1\n2 -10 0\n3 1 0\n", "GHz", {}),
    "two ports.s2p": (
        "# GHz S MA\n" + "".join(f"{r[0]} 5 5{r[1:]} 5 5 5 5\n" for r in MA.splitlines()),
        "GHz",
        {"samples": ["4", "5"]},
    ),
    "savetxt.txt": ("# Frequency (Hz) Magnitude Phase (deg)\n" + MA, "Hz", {}),
    "remark.csv": ("% f,|S11| (dB),Phase (deg)\n" + DB.replace(" ", ",") + "END_DATA", None, {}),
    "remarked units.csv": ("freq,Value,Phase\n# Hz,dB,deg\n" + DB.replace(" ", ","), "Hz", {}),
    "bare units.csv": ("freq,Mag,Phase\nHz,1,deg\n" + MA.replace(" ", ","), "Hz", {}),
    "spreadsheet.csv": ("# Hz S MA R50 ohm,,\n" + MA.replace(" ", ","), "Hz", {}),
    "version 2.s1p": ("# Hz S MA R 50.\n[Reference]\n50\n[Network Data]\n" + MA, "Hz", {}),
    "by option.txt": (DB, None, {"magnitude": "db", "phase": "degrees"}),
    "no unit.txt": ("frequency magnitude phase\n" + RADIANS, None, {"phase": "radians"}),
}


@pytest.mark.parametrize("name", POLAR)
def test_polar_tables(tmp_path, name):
    text, unit, options = POLAR[name]
    (tmp_path / name).write_text(text, encoding="utf-8")
    data = files.read_samples(tmp_path / name, **options)
    assert (data.frequencies.tolist(), data.unit) == ([1, 2, 3], unit)
    close(data.samples, EXPECTED, 1e-12)


def test_decibels_that_are_not_called_so_are_noticed(tmp_path):
    (tmp_path / "a.txt").write_text("frequency magnitude phase(deg)\n" + DB)
    with pytest.raises(InputError, match="--magnitude db"):
        files.read_samples(tmp_path / "a.txt")


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_a_large_table_takes_the_quick_way_only_if_it_is_clean(tmp_path, delimiter):
    numbers, path = np.random.default_rng(0).normal(size=(2000, 3)), tmp_path / "a.csv"
    header = delimiter.join(["frequency", "real", "imag"]) + "\r\n" + delimiter.join(["Hz", "V", "V"])
    np.savetxt(path, numbers, delimiter=delimiter, header=header, footer="END", comments="", newline="\r\n")
    assert Table(path, "frequencies")._numbers.tolist() == numbers.tolist()
    rows = path.read_text().splitlines()
    path.write_text("\n".join([*rows[:1000], "# a remark", *rows[1000:]]))
    assert files.read_samples(path).frequencies.tolist() == numbers[:, 0].tolist()
    path.write_text("\n".join([*rows[:1000], delimiter.join(["1", "nan", "2"]), *rows[1000:]]))
    with pytest.raises(InputError, match="line 1001"):
        files.read_samples(path)


def test_a_table_of_results_is_plain_and_the_rest_lies_beside_it(tmp_path):
    with writing(tmp_path / "a.csv", (2,), float, {"note": "a,b"}) as output:
        output.values[:] = 3, 4
        output.arrays |= {"x": np.array([0.0, 0.5]), "status": np.array(0)}
    assert (tmp_path / "a.csv").read_text() == "x,real\n0,3\n0.5,4\n"
    assert json.loads((tmp_path / "a.csv.json").read_text())["format_version"] == 1
    assert files.read_result(tmp_path / "a.csv")["settings"]["note"] == "a,b"
    (tmp_path / "a.csv.json").unlink()
    with pytest.raises(InputError, match=r"a\.csv\.json beside it"):
        files.read_result(tmp_path / "a.csv")


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_structs_beside_a_string(tmp_path, compressed):
    content = {"scan": {"frequencies": [1, 2, 3], "coil": {"samples": EXPECTED}, "name": "x"}}
    savemat(tmp_path / "a.mat", content, do_compression=compressed)
    opaque = (
        struct.pack("<4I", 6, 8, 17, 0)
        + struct.pack("<HH4s", 1, 1, b"s")
        + struct.pack("<HH4s", 1, 4, b"MCOS")
    )
    with (tmp_path / "a.mat").open("ab") as file:
        file.write(struct.pack("<2I", 14, len(opaque)) + opaque)
    for options in ({}, {"frequencies": "scan/frequencies", "samples": "scan.coil.samples"}):
        assert files.read_samples(tmp_path / "a.mat", **options).samples.tolist() == EXPECTED


@pytest.fixture
def hdf5(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["frequencies"] = np.arange(7.0)
        yield file


def read(file):
    path = file.filename
    file.close()
    return files.read_samples(path).samples


def test_packed_integer_pairs(hdf5):
    hdf5["samples"] = np.array([(n, -n) for n in range(7)], [("r", "i2"), ("i", "i2")])
    hdf5["samples"].attrs["scale_factor"] = 0.5
    close(read(hdf5), np.arange(7) * (0.5 - 0.5j), 0)


@pytest.mark.parametrize("text", [str, np.bytes_, lambda unit: [unit]])
def test_units_in_attributes_count_as_those_in_a_header(hdf5, text):
    hdf5["magnitude"], hdf5["phase"] = 20.0 * np.arange(7), 90.0 * np.arange(7)
    for name, unit in {"frequencies": "GHz", "magnitude": "dB", "phase": "degrees"}.items():
        hdf5[name].attrs["units"] = text(unit)
    path = hdf5.filename
    hdf5.close()
    data = files.read_samples(path)
    close(data.samples / 10j ** np.arange(7), 1, 1e-14)
    assert data.unit == "GHz"


@pytest.mark.parametrize("unit", ["V", "", 3.0, ["dB", "deg"], h5py.Empty("f")])
def test_other_units_leave_the_parts_as_they_are(hdf5, unit):
    hdf5["real"], hdf5["imag"] = np.arange(7.0), np.ones(7)
    hdf5["real"].attrs["units"] = hdf5["imag"].attrs["Unit"] = unit
    close(read(hdf5), np.arange(7) + 1j, 0)


def test_an_attribute_whose_name_is_not_utf8_does_no_harm(hdf5):
    hdf5["samples"] = np.arange(7.0)
    hdf5["samples"].attrs[b"dur\xe9e"] = 1
    close(read(hdf5), np.arange(7), 0)


@pytest.mark.parametrize("target", ["/outside/secret", "step/secret"])
def test_no_soft_link_leads_to_another_file(hdf5, tmp_path, target):
    with h5py.File(tmp_path / "b.h5", "w") as other:
        other["secret"] = np.ones(7)
    hdf5["outside"], hdf5["step"] = h5py.ExternalLink(str(tmp_path / "b.h5"), "/"), h5py.SoftLink("/outside")
    hdf5["samples"] = h5py.SoftLink(target)
    with pytest.raises(InputError, match="has no array 'samples'"):
        read(hdf5)


def test_a_soft_link_within_the_file_is_followed(hdf5):
    hdf5["samples"] = h5py.SoftLink("frequencies")
    close(read(hdf5), np.arange(7), 0)


def test_few_samples_in_a_huge_chunk_are_refused(hdf5):
    dataset = hdf5.create_dataset(
        "samples", (7,), "f8", maxshape=(None,), chunks=(1 << 26,), compression="gzip"
    )
    dataset.id.write_direct_chunk((0,), b"never unpacked")
    with pytest.raises(InputError, match="smaller chunks"):
        read(hdf5)


def test_a_private_file_stays_private_while_it_is_replaced(tmp_path):
    (tmp_path / "a").touch(0o640)
    with replacing(tmp_path / "a") as temporary:
        temporary.write_text("x")
        assert temporary.stat().st_mode & 0o077 == 0
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o640
