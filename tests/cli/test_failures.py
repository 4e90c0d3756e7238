"""Damaged files, a full disk and signals: the command ends in good order, and loses nothing."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import nibabel
import numpy as np
import pytest

from jaxrecon import files
from jaxrecon._cli import main
from jaxrecon._cli.stopping import stopping_on_signals

from ..files.scanners import GRID, K, lines, write_cfl, write_mrd
from ..files.test_scans import WRITERS

COMMAND = [sys.executable, "-m", "jaxrecon", "image"]
FORMATS = WRITERS | {
    "a.npz": lambda path: np.savez_compressed(path, kspace=GRID),
    "p.hdr": lambda path: nibabel.Nifti1Pair(abs(GRID), np.eye(4)).to_filename(path),
}


def corrupted(content, rng):
    content, start = bytearray(content), int(rng.integers(len(content)))
    kind = rng.integers(3)
    if kind == 0:
        content[start] ^= 1 << rng.integers(8)
    else:
        length = len(content[start : start + rng.choice([4, 64, 512])])
        content[start : start + length] = bytes(length) if kind == 1 else rng.bytes(length)
    return content


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("count", [4, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", FORMATS)
def test_a_corrupted_file_gives_a_result_or_one_line(run, capsys, name, count):
    """pytest's own time limit ends a run that hangs."""
    FORMATS[name](Path(name))
    sound, rng = Path(name).read_bytes(), np.random.default_rng(count)
    for _ in range(count):
        Path(name).write_bytes(corrupted(sound, rng))
        with pytest.raises(SystemExit) as stop:
            main(f"image {name} -o out.nii --method frame --size 32".split())
        said = capsys.readouterr().err.splitlines()
        assert all(line.startswith(("error: ", "warning: ", "note: ")) for line in said)
        assert stop.value.code in (0, 1) or said[-1].startswith("error: ")
    assert not list(Path().glob(".*partial"))


def spinning():
    """HDF5 never gets past an object of size 0 in a heap."""
    content = bytearray(Path(write_mrd("a.h5", lines(GRID))).read_bytes())
    start = content.rindex(b"GCOL") + 16
    content[start : start + 512] = bytes(512)
    Path("a.h5").write_bytes(content)


def test_a_file_on_which_hdf5_spins_is_refused(run):
    spinning()
    assert "damaged" in run("image a.h5 -o out.nii", code=2).err


@pytest.fixture
def heeded(number):
    """A child inherits a signal that is ignored, as under `nohup` or in the background."""
    before = signal.signal(number, signal.default_int_handler)
    yield
    signal.signal(number, before)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGINT])
def test_a_signal_that_arrives_in_a_finaliser_is_not_lost(heeded, number):
    class Garbage:
        def __del__(self):
            signal.raise_signal(number)

    def work():
        Garbage()
        for _ in range(1000):
            time.sleep(0.01)

    with pytest.raises((SystemExit, KeyboardInterrupt)) as stop, stopping_on_signals():
        work()
    assert stop.type is KeyboardInterrupt if number == signal.SIGINT else stop.value.code == 128 + number


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_stops_the_work_and_leaves_nothing_behind(run, heeded, number):
    np.save("k.npy", np.ones((4000, 1, 1, 1)) * GRID)
    before = sorted(os.listdir())
    with subprocess.Popen([*COMMAND, "k.npy", "-o", "out.h5"]) as process:
        while not list(Path().glob(".*partial")) and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(number)
    assert (process.returncode, sorted(os.listdir())) == (128 + number, before)


@pytest.mark.parametrize(
    "name",
    ["out.cfl", "out.h5", *(pytest.param(f"out.{s}", marks=pytest.mark.slow) for s in ("npz", "mat", "nii"))],
)
def test_a_full_disk_gives_one_line_and_keeps_the_old_output(run, name):
    """A limit on the size of files fails a write as a full disk does."""
    resource = pytest.importorskip("resource")
    np.save("k.npy", np.ones((40, 1, 1, 1)) * GRID)
    run(f"image k.npy -o {name} --method frame --size 8")
    before, limits = (
        {path: path.read_bytes() for path in Path().iterdir()},
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    limited = (
        f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, {limits[1]}));"
        "import jaxrecon.__main__"
    )
    arguments = ["image", "k.npy", "-o", name, "--method", "frame"]
    done = subprocess.run([sys.executable, "-c", limited, *arguments], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    assert name in done.stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_room_for_barts_pair_is_taken_before_it_is_mapped(tmp_path):
    with files._bart.writing_array(tmp_path / "a.cfl", (512, 512), {}):
        assert max(path.stat().st_blocks * 512 for path in tmp_path.iterdir()) >= 8 * 512**2


def test_a_damaged_first_image_fails_alone(run):
    readouts = [*lines(GRID, slice=0), *lines(GRID, slice=1)]
    readouts[3] = (*readouts[3][:2], readouts[3][2][:-8])
    write_mrd("a.h5", readouts)
    assert "slice 0: Readout 3" in run("image a.h5 -o out.npz --method frame", code=1).err
    assert np.isfinite(np.load("out.npz")["values"]).all(axis=(1, 2)).tolist() == [False, True]


def test_a_stray_frequency_in_a_later_slice_is_named_too(run):
    trajectory = np.stack([np.c_[K, np.zeros(256)].T] * 2, axis=-1)
    trajectory[:2, 9, 1] = 1500
    write_cfl(Path("t"), trajectory.reshape(3, 256, *[1] * 11, 2))
    write_cfl(Path("k"), GRID.reshape(1, 256, *[1] * 12) * [1, 2])
    said = run("image k --trajectory t -o out.npz --method frame", code=1).err
    assert "slice 1: Frequency 9 of this slice is (1500, 1500)" in said


def test_a_nifti_pair_is_not_overwritten_by_barts(run):
    FORMATS["p.hdr"](Path("p.hdr"))
    assert "would replace" in run("image p.img -o p.cfl", code=2).err
    run("image p.hdr -o out.nii --method frame")
    assert nibabel.load("out.nii").shape == (16, 16)


@pytest.mark.slow
def test_a_truncated_cache_entry_is_replaced(run, tmp_path):
    write_cfl(Path("k"), GRID.reshape(16, 16, *[1] * 12) * [1, 2])
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}

    def said():
        line = [*COMMAND, "k", "-o", "out.npz", "--method", "frame"]
        return subprocess.run(line, env=environment, capture_output=True, check=True).stderr

    said()
    entry = max((tmp_path / "cache").glob("*-cache"), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    assert said() == b""
    assert entry.stat().st_size > 100
