"""`jaxrecon edges` on a scan, and `jaxrecon image --guide`."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.guides import Guided
from jaxrecon import examples, files, sampling
from jaxrecon.files._guide import GuideFile

from ..common import close
from ..files.scanners import GRID, lines, write_mrd, xml

DISC = examples.Ellipse((0.1, -0.05), (0.25, 0.2), 0.4)
TURN = Rotation.from_euler("xyz", [25, -40, 70], degrees=True).as_matrix()
RAMP = np.array([1.0, 0.3, -0.7])  # of a guide, along the patient's right, front and head


def write_nifti(path, voxels, affine, code=1):
    image = nibabel.Nifti1Image(voxels.astype("f4"), None)
    image.header.set_sform(affine, code)
    image.to_filename(path)
    return Path(path)


def write_ramp():
    """With its axes in another order, and one of them backwards."""
    affine = np.array([[0, -4, 0, 200], [0, 0, 5, -200], [4, 0, 0, -200], [0, 0, 0, 1.0]])
    places = np.tensordot(affine[:3, :3], np.indices((100, 100, 80)), 1).T + affine[:3, 3]
    return write_nifti("guide.nii.gz", (places @ RAMP).T, affine)


def centres(count, side):
    return (np.arange(count) - count // 2) / count * side


def test_outlines_are_printed_written_and_drawn(run):
    k = sampling.cartesian(10)
    np.savez("scan.npz", frequencies=k / 200, samples=DISC.samples(k), fov=200.0)
    title, row, _ = run("edges scan.npz -o out.csv --plot out.png --band 8").out.splitlines()
    assert title.split() == ["outline", "area", "centre", "x0", "centre", "x1"]
    np.testing.assert_allclose([*map(float, row.split())], [0, np.pi * 50 * 40, 20, -10], 1e-4)
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    z = (table["x0"] - 20 + 1j * (table["x1"] + 10)) * np.exp(-0.4j)
    close(np.hypot(z.real / 50, z.imag / 40), 1, 1e-4)
    assert Path("out.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_bad_image_spoils_no_other(run):
    k = sampling.cartesian(8)
    np.savez("scan.npz", frequencies=k, samples=np.array([np.nan, 1, 0])[:, None, None] * DISC.samples(k))
    rows = [line.split()[:2] for line in run("edges scan.npz -o out.h5", code=1).out.splitlines()[1:4]]
    assert rows == [["0", "failed"], ["1", "0"], ["2", "none"]]
    stored = files.read_result("out.h5")
    assert (stored["values"].shape, stored["image"].tolist()) == ((1, 128, 2), [1])
    close(stored["areas"], [np.pi * 0.05], 1e-5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("edges large.npy", "--band 32"),
        ("edges large.npy --joint", "--joint has no effect on a scan"),
        ("edges large.npy --image 1", "holds 1"),
        ("edges large.npy -o out.txt", "which format"),
        ("edges in.npz --band 8", "--band has no effect on signals"),
        ("image large.npy -o out.npz --guide in.npz", "give a NIfTI file"),
        ("image large.npy -o out.npz --guide series.nii", "one image or volume"),
        ("image large.npy -o out.npz --guide near.nii --method frame", "no effect on Frame"),
        ("image near.nii -o out.nii --guide far.nii", "lie in different places"),
        ("image near.nii -o far.nii --guide far.nii", "would replace"),
    ],
)
def test_mistakes(run, line, message):
    np.save("large.npy", DISC.samples(sampling.cartesian(100)).reshape(200, 200))
    write_nifti("series.nii", np.ones((8, 8, 8, 2)), np.eye(4))
    write_nifti("near.nii", np.ones((8, 8, 8)), np.eye(4))
    write_nifti("far.nii", np.ones((8, 8, 8)), np.eye(4) + 50 * np.eye(4, k=3))
    assert message in run(line, code=2).err


@pytest.mark.parametrize("options", [{"slice_axis": 1}, {"slice_axis": 2}, {"volume": True}])
def test_a_guide_is_placed_by_the_affines(run, options):
    affine = np.eye(4)
    affine[:3] = np.column_stack([TURN * [8, 9, 10], [-40, -30, 20]])
    shape, ramp = (8, 7, 6), write_ramp()
    with files.open_scan(write_nifti("in.nii", np.ones(shape), affine), **options) as scan:
        pixels = GuideFile(ramp, scan).of((2,) * len(scan.batch), scan.size)
    axes = [axis for axis in range(3) if axis != options.get("slice_axis")]
    voxels = [np.array([2.0])] * 3
    for axis, count in zip(axes, pixels.shape, strict=True):
        voxels[axis] = centres(count, shape[axis]) + shape[axis] // 2
    places = np.stack(np.meshgrid(*voxels, indexing="ij"), axis=-1) @ affine[:3, :3].T + affine[:3, 3]
    close(pixels, np.squeeze(places @ RAMP), 1e-3)


@pytest.mark.parametrize(("vendor", "sign"), [("", 1), ("SIEMENS", -1)])
def test_a_guide_is_placed_by_a_scanners_directions(run, vendor, sign):
    place = {"position": [10, -20, 30], "read_dir": TURN[0], "phase_dir": TURN[1], "slice_dir": TURN[2]}
    with files.open_scan(write_mrd("a.h5", lines(GRID, **place), xml(vendor=vendor))) as scan:
        pixels = GuideFile(write_ramp(), scan).of((0,) * len(scan.batch), scan.size)
    down, across = (sign * centres(count, 200) for count in pixels.shape)
    places = place["position"] + down[:, None, None] * TURN[0] + across[:, None] * TURN[1]
    close(pixels, places * [-1, -1, 1] @ RAMP, 1e-3)


def test_a_guide_without_a_place_fills_the_view(run):
    voxels = np.random.default_rng(0).random((32, 32, 2))
    np.save("a.npy", np.array([[GRID], [GRID]]))
    with files.open_scan("a.npy") as scan:
        guide = GuideFile(write_nifti("guide.nii", voxels, np.eye(4)), scan)
        close(guide.of((1,), scan.size), voxels[:, :, 1], 1e-6)
    assert "taken to fill the recon space" in guide.notes[0]


@pytest.mark.slow
def test_a_guide_that_is_stored_mirrored_sharpens_a_nifti_image(run):
    problem = Guided(50, 96)
    ringing = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(problem.samples.reshape(24, 24)), norm="forward"))
    coarse, fine = np.diag([8, 8, 5, 1.0]), np.diag([-1.5, 1.5, 5, 1])
    coarse[:2, 3], fine[:2, 3] = -96, [94.5, -96]
    write_nifti("in.nii", ringing.real[:, :, None], coarse)
    write_nifti("guide.nii", problem.guide()[::-1, :, None], fine)
    assert "warning" not in run("image in.nii -o guided.nii --size 96 --guide guide.nii --plot out.png").err
    run("image in.nii -o plain.nii --size 96")
    guided, plain = (
        problem.scene.error(nibabel.load(f"{n}.nii").get_fdata()[:, :, 0]) for n in ("guided", "plain")
    )
    assert guided < 0.7 * plain
