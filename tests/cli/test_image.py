"""`jaxrecon image`, as a user runs it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from matplotlib.image import imread

from benchmarks.image_problems import relative_error
from jaxrecon import Frame, files, reconstruct_image, unring
from jaxrecon._cli.cache import trim

from ..common import close
from ..files.scanners import GRID, PHANTOM, K, lines, write_cfl, write_mrd, xml

FORMATS = Path(__file__).parents[3] / "shared" / "data" / "formats"


def ringing():
    """Two slices of 16² pixels, which are the inverse DFT of the phantom's samples."""
    return abs(np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(GRID))))[..., None] * [256, 512]


def test_from_ismrmrd_to_a_picture_with_a_bad_slice(run):
    wide = PHANTOM.samples(np.stack(np.meshgrid(np.arange(-16, 16) / 2, np.arange(-8, 8), indexing="ij"), -1))
    write_mrd(
        "a.h5",
        [*lines(np.nan * wide, slice=0), *lines(wide, slice=1), *lines(wide, slice=2, number_of_samples=9)],
        xml((32, 16, 1), (400, 200, 5), (16, 16, 1), (200, 200, 5)),
    )
    assert "error: slices 0, 2:" in run("image a.h5 -o out.mat --plot out.png", code=1).err
    out = files.read_result("out.mat")
    assert np.isnan(out["values"][0]).all()
    assert relative_error(out["values"][1] * 200**2, PHANTOM.pixels(32)) < 0.12
    close(out["x0"], np.arange(-16, 16) * 200 / 32, 1e-9)
    assert out["edges"].shape == out["magnitude"].shape == (3, 32, 32)
    assert out["chosen_contrast"].shape == (3,)
    assert imread("out.png").std() > 0


def test_every_output_holds_the_same_image(run):
    gains = np.array([1, 2j])
    write_cfl(Path("k"), (GRID[:, :, None, None] * gains).reshape(16, 16, 1, 2, *[1] * 10) * [1, 2, 3])
    expected = reconstruct_image(K, np.outer(gains, 3 * GRID), (24, 40), method=Frame())
    for name in ("o.npz", "o.h5", "o.cfl", "o.nii.gz"):
        run(f"image k -o {name} --size 24,40 --method frame")
    for name in ("o.npz", "o.h5"):
        close(files.read_result(name)["values"][2], expected.values, 1e-4)
    assert Path("o.hdr").read_text().split()[2:] == ["24", "40", "1", "2", *"1" * 9, "3", "1", "1"]
    close(np.fromfile("o.cfl", "c8").reshape(3, 2, 40, 24)[2].swapaxes(1, 2), expected.values, 1e-4)
    close(nibabel.load("o.nii.gz").get_fdata()[..., 2], expected.magnitude, 1e-4)
    files.write_image("p.npz", expected, source="k")
    close(files.read_result("p.npz")["edges"], expected.edges, 0)

    write_cfl(Path("maps"), np.ones((4, 4, 1, 1)) * gains)
    run("image k -o o.npz --sensitivities maps --size 24,40 --method frame")
    close(np.load("o.npz")["values"][2], expected.values[0], 1e-3)


def test_nifti_keeps_its_header_and_its_place(run):
    affine = np.array([[0, -2, 0, 7], [2, 0, 0, -5], [0, 0, 3, 1], [0, 0, 0, 1.0]])
    image = nibabel.Nifti1Image(np.round(1000 * ringing()).astype(np.int16), affine)
    image.header["descrip"] = b"kept"
    image.to_filename("in.nii")
    run("image in.nii -o out.nii")
    out, truth = nibabel.load("out.nii"), 2000 * PHANTOM.pixels(16)
    assert (out.shape, out.header["descrip"]) == ((16, 16, 2), b"kept")
    close(out.affine, affine, 0)
    assert relative_error(out.get_fdata()[..., 1], truth) < relative_error(1000 * ringing()[..., 1], truth)
    run("image in.nii -o out.nii --size 32,24 --method frame")
    close(
        nibabel.load("out.nii").affine @ [[16, 0], [12, 0], [1, 0], [1, 1]],
        affine @ [[8, 0], [8, 0], [1, 0], [1, 1]],
        1e-5,
    )


@pytest.mark.slow
def test_the_command_unrings_as_the_library_does(run):
    pixels = ringing().astype(np.float32)
    pixels[:2, :, 0] = np.nan
    nibabel.Nifti1Image(pixels, np.eye(4)).to_filename("in.nii")
    assert run("image in.nii -o out.nii --denoise 0.5 --plot out.png").err == ""
    np.testing.assert_allclose(nibabel.load("out.nii").get_fdata(), unring(pixels, denoise=0.5), atol=2e-3)


def test_a_file_gets_one_choice(run):
    noise = np.random.default_rng(0).normal(0, 1e-3, (3, 1, 16, 16))
    np.save("k.npy", np.multiply.outer([0.01, 1, 0.1], GRID[None]) + noise)
    run("image k.npy -o out.npz")
    out, strongest = files.read_result("out.npz"), reconstruct_image(K, (GRID + noise[1, 0]).ravel())
    close(out["values"][1], strongest.values, 1e-6)
    for name in ("smoothing", "contrast", "blur", "reach", "denoise"):
        close(out[f"chosen_{name}"], np.full(3, getattr(strongest.method, name)), 1e-9)
    close(out["noise"], np.full(3, strongest.noise), 1e-9)
    assert out["residual"].max() < 1e-9


@pytest.mark.parametrize(
    ("voxel", "options", "axis"),
    [((4, 1, 1), "", 0), ((1, 1, 1), "", 0), ((1, 1, 1), " --slice-axis 0", None)],
)
def test_a_slice_axis_that_no_header_names_is_guessed_aloud(run, voxel, options, axis):
    nibabel.Nifti1Image(np.moveaxis(ringing(), -1, 0), np.diag([*voxel, 1])).to_filename("in.nii")
    said = run(f"image in.nii -o out.npz --method frame{options}").err
    assert ("warning" in said, "axis 0" in said and "--slice-axis" in said) == (axis == 0, axis == 0)
    assert np.load("out.npz")["values"].shape == (2, 16, 16)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("image k -o out.csv", "which format"),
        ("image k -o k.cfl", "would replace"),
        ("image k -o o.npz --size 0", "--size"),
        ("image k -o o.npz --size 99999", "smaller --size"),
        ("image k -o o.npz --denoise 2", "from 0 to 1"),
        ("image k -o o.npz --denoise 1 --method frame", "no effect"),
        ("image k -o o.npz --slice-axis 1", "no effect"),
        ("image k -o o.npz --method hybrid", "is for signals"),
        ("image k -o o.npz --sensitivities in.npz", "in.npz"),
        ("image in.npz -o o.npz", "jaxrecon reconstruct"),
        ("image none -o o.npz", "Cannot read"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(run, line, cause):
    write_cfl(Path("k"), GRID)
    before, error = sorted(os.listdir()), run(line, code=2).err
    assert cause in error
    assert (error.count("\n"), sorted(os.listdir())) == (1, before)


def test_a_name_that_the_console_cannot_encode(tmp_path):
    np.save(tmp_path / "k.npy", GRID)
    command = [sys.executable, "-m", "jaxrecon", "image", "k.npy", "-o", "图.npz", "--method", "frame"]
    output = subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert rb"\u56fe.npz" in output


def test_the_cache_keeps_its_newest_programs(tmp_path):
    for age, name in enumerate(["a-cache", "b-cache", "c-cache", "other"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    trim(tmp_path, 250)
    assert sorted(os.listdir(tmp_path)) == ["a-cache", "b-cache", "other"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_barts_own_files(run):
    for line in ("traj -r -x 32 -y 51 t", "phantom -k -t t k", "phantom -x 64 truth"):
        subprocess.run(["bart", *line.split()], check=True)
    run("image k --trajectory t -o out.cfl --size 64")
    assert float(subprocess.check_output(["bart", "nrmse", "-s", "truth", "out"]).split()[-1]) < 0.5


@pytest.mark.slow
@pytest.mark.skipif(
    not shutil.which("ismrmrd_generate_cartesian_shepp_logan"), reason="needs ISMRMRD's tools"
)
def test_ismrmrds_own_phantom(run):
    import h5py

    subprocess.run(
        ["ismrmrd_generate_cartesian_shepp_logan", "-m", "64", "-c", "2", "-n", "0.01", "-C", "-o", "a.h5"],
        check=True,
    )
    run("image a.h5 -o out.npz --size 64")
    with h5py.File("a.h5") as file:
        phantom, maps = (file[f"dataset/{name}"][0].view("c8") for name in ("phantom", "csm"))
    truth, ours = np.linalg.norm(phantom * maps, axis=0).T, np.load("out.npz")["magnitude"]
    right, *mirrored = (
        np.corrcoef(ours.ravel(), t.ravel())[0, 1] for t in (truth, truth[::-1], truth[:, ::-1])
    )
    assert right > max(0.95, *mirrored)


@pytest.mark.slow
@pytest.mark.skipif(not FORMATS.exists(), reason="needs the shared files")
def test_other_programs_files(run):
    assert "--trajectory" in run(f"image {FORMATS}/signal_koma.mat -o out.npz", code=2).err
    assert files.read_samples(FORMATS / "with_string_object.mat").samples.shape == (7,)
    scans = {path.name[:4]: files.read_scan(path) for path in FORMATS.glob("*.h5")}
    assert {name: (scan.batch, scan.channels, scan.size) for name, scan in scans.items()} == {
        "acqD": ((), 1, (512, 512)),
        "fiel": ((2,), 20, (128, 128)),
        "sign": ((), 1, (440, 440)),
    }
