"""The command, as a user runs it."""

import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
from matplotlib.image import imread

from jaxrecon import Hybrid, examples, files
from jaxrecon._cli import reconstruction

from ..common import EDGES, K, Y, close, hybrid


def test_with_no_further_argument(run):
    assert "1 signal with 2 edges" in run("reconstruct in.npz -o out.npz --plot out.png").out
    with np.load("out.npz") as out:
        close(out["values"], examples.f2(out["x"]), 1e-8)
        close(out["edges"], EDGES, 1e-9)
        assert out["format_version"] == 1
    assert imread("out.png").std() > 0


@pytest.mark.slow
def test_a_bad_signal_has_no_say_in_joint_edges(run):
    samples = np.array([Y, 2 * Y, 3 * Y])
    samples[1, 4] = np.nan
    np.savez("coils.npz", frequencies=K, samples=samples)
    output = run("edges coils.npz --joint", code=1)
    assert "signal 1:" in output.err
    assert [line.split()[-1] for line in output.out.splitlines() if line.startswith("1")] == ["failed"]
    run("reconstruct coils.npz -o out.npz --joint --method hybrid --plot out.png", code=1)
    with np.load("out.npz") as out:
        close(out["edges"], EDGES, 1e-9)
        close(out["values"][2], 3 * examples.f2(out["x"]), 1e-6)
        assert np.isnan(out["values"][1]).all()


def test_a_table_in_other_conventions(run):
    k = K / 4
    y = 4 * Y * np.exp(2j * np.pi * k)
    np.savetxt("in.csv", np.c_[-2 * np.pi * k, y.real, y.imag], delimiter=",")
    run(
        "reconstruct in.csv -o out.csv --units radians --sign +1 --domain -1 3 "
        "--edges 1.8,0.2 --method hybrid --real --points 50"
    )
    out = np.genfromtxt("out.csv", delimiter=",", names=True)
    close(out["real"], examples.f2((out["x"] + 1) / 4), 1e-9)
    assert files.read_result("out.csv")["settings"]["units"] == "radians"


def test_a_batch_streams_and_a_bad_signal_spoils_no_other(run, monkeypatch):
    samples = np.arange(7.0)[:, None] * Y
    samples[5, 3] = np.nan
    with h5py.File("in.h5", "w") as file:
        file.update({"frequencies": K, "scan/y": samples})
    monkeypatch.setattr(reconstruction, "_CHUNK_ENTRIES", 3 * 629)
    output = run(
        "reconstruct in.h5 --samples /scan/y -o out.h5 --edges 0.3,0.7 --method hybrid --points 500", code=1
    )
    assert output.err.startswith("error: signal 5: `samples` must be finite")
    out = files.read_result("out.h5")
    close(np.delete(out["values"], 5, 0), np.array([0, 1, 2, 3, 4, 6])[:, None] * examples.f2(out["x"]), 1e-9)
    assert np.isnan(out["values"][5]).all()


def test_signals_with_different_edges(run):
    np.savez("two.npz", frequencies=K, samples=[examples.f1.samples(K), Y])
    run("reconstruct two.npz -o out.mat")
    close(files.read_result("out.mat")["edges"], [[0.5, 1], EDGES], 1e-7)
    os.rename("two.npz", "$\\x$\x1b.npz")
    rows = [line.split() for line in run("edges $\\x$\x1b.npz --plot edges.png").out.splitlines()[1:]]
    close(
        np.array(rows, complex),
        [[0, 0.5, 0], [1, 0.3, np.cos(0.6 * np.pi) - np.exp(-0.45)], [1, 0.7, 1.49267]],
        1e-4,
    )


@pytest.mark.slow
def test_tune_writes_a_method_that_reconstruct_reads(run):
    x, y = (np.arange(500) + 0.5) / 500, examples.add_noise(Y, 20)
    np.savez("train.npz", frequencies=K, samples=y, x=x, targets=examples.f2(x))
    run("tune train.npz -o tuned.json --edges 0.3,0.7 --steps 5 --starts 1 --free alpha,kappa")
    run("reconstruct train.npz -o out.npz --edges 0.3,0.7 --points 500 --method tuned.json")
    tuned, plain = files.read_result("out.npz")["values"], hybrid(y=y, method=Hybrid()).values
    assert np.linalg.norm(tuned - examples.f2(x)) < np.linalg.norm(plain - examples.f2(x))
    assert imread("tuned.png").std() > 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reconstruct in.npz", "--output"),
        ("reconstruct missing\x1b[2J.npz -o out.npz", r"missing\x1b[2J.npz"),
        ("reconstruct . -o out.npz", "Cannot read"),
        ("reconstruct in.npz -o ./in.npz", "would replace"),
        ("reconstruct in.npz -o out.txt", ".csv"),
        ("reconstruct in.npz -o no/out.npz", "folder"),
        ("reconstruct in.npz -o out.npz --plot out.doc", "--plot"),
        ("reconstruct in.npz -o out.npz --points 10000000000", "limit"),
        ("reconstruct in.npz -o out.npz --points many", "--points"),
        ("reconstruct in.npz -o out.npz --edges 0.3;0.7", "0.3,0.7"),
        ("reconstruct in.npz -o out.npz --edges 0.3,7", "edges[1] is 7"),
        ("reconstruct in.npz -o out.npz --domain 1 0", "--domain"),
        ("reconstruct in.npz -o out.npz --method magic", "--method"),
        ("reconstruct in.npz -o out.npz --method frame --noise 1", "--noise"),
        ("reconstruct in.npz -o out.npz --sign 2", "sign"),
        ("tune in.npz -o out.json --targets truth", "'truth'"),
        ("recon", "recon"),
    ],
)
def test_a_mistake_gets_one_line(run, line, message):
    error = run(line, code=2).err
    assert message in error
    assert error.count("\n") == 1
    assert os.listdir() == ["in.npz"]


def test_help_does_not_import_jax():
    process = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxrecon", "reconstruct", "--help"],
        capture_output=True,
        text=True,
    )
    assert "--edges" in process.stdout
    assert not {"jax", "numpy"} & set(process.stderr.split())


def test_compilations_are_cached(run, tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"} | {
        "XDG_CACHE_HOME": str(tmp_path)
    }
    command = [
        sys.executable,
        "-m",
        "jaxrecon",
        "reconstruct",
        "in.npz",
        "-o",
        "out.npz",
        "--method",
        "frame",
    ]
    subprocess.run(command, env=environment, check=True)
    assert list((tmp_path / "jaxrecon").glob("jit__run*"))


@pytest.mark.slow
def test_demo(run):
    errors = [float(line.split()[-2]) for line in run("demo").out.splitlines()[3:7]]
    assert min(errors[:2]) > 0.1
    assert max(errors[2:]) < 1e-10
    assert imread("demo.png").std() > 0


def test_the_commands_work_in_float32_on_request(run):
    run("reconstruct in.npz -o out.npz --edges 0.3,0.7 --method hybrid --precision float32")
    out = files.read_result("out.npz")
    assert (out["values"].dtype, out["residual"].dtype, out["settings"]["precision"]) == (
        "c8",
        "f4",
        "float32",
    )
    close(out["values"], examples.f2(out["x"]), 1e-3)
    assert "too far from 0" in run("edges in.npz --precision float32 --domain 1000 1001", code=2).err
    found = [float(line.split()[0]) for line in run("edges in.npz --precision float32").out.splitlines()[1:]]
    close(found, EDGES, 1e-5)
    close(found, np.float32(found), 1e-14)


@pytest.mark.parametrize(
    "options",
    [
        "--edges 0.3,0.7",
        pytest.param("--joint", marks=pytest.mark.slow),
        pytest.param("--real", marks=pytest.mark.slow),
    ],
)
def test_error_bars_are_written_and_drawn(run, options):
    np.savez("in.npz", frequencies=K, samples=examples.add_noise([Y, Y, Y], 30))
    run(f"reconstruct in.npz -o out.h5 --method hybrid --error-bars --points 100 --plot out.png {options}")
    out = files.read_result("out.h5")
    assert 0.85 < np.mean(abs(out["values"] - examples.f2(out["x"])) < 2 * out["error_bars"]) <= 1
    assert out["error_bars"].mean() < 0.02
    assert (abs(out["edges"] - EDGES) <= 4 * out["edge_error_bars"]).all()
    assert out["chosen_noise"].shape == (3,)
