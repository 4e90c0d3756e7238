"""`jaxrecon image` on scans in three dimensions."""

import shutil
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest
import scipy.io
from matplotlib.image import imread

from benchmarks.faithful import plain
from benchmarks.volume_problems import ellipsoid_samples, ellipsoid_voxels, lattice, spokes
from jaxrecon import Frame, files, reconstruct_image
from jaxrecon._verbs import blocks

from ..common import close, rms
from ..files.scanners import GRID, lines, readout, write_cfl, write_mrd, xml
from .test_geometry import CENTRE, OFFSET, ORIENTATIONS, found_in_nifti, stack, write

CELLS, FRAME = (10, 8, 12), "--method frame"
K = lattice(*CELLS)
CUBE = ellipsoid_samples(K).reshape(CELLS).astype("c8")
SPOKES = spokes(4, 110, 16)


def expected(k=K, shape=(20, 16, 24)):
    return reconstruct_image(k.astype("f4"), ellipsoid_samples(k).astype("c8"), shape, method=Frame()).values


@pytest.mark.slow
def test_a_cartesian_volume_in_each_format(run):
    write_cfl(Path("k"), CUBE)
    np.save("k.npy", np.fft.ifftshift(CUBE))
    scipy.io.savemat("k.mat", {"kspace": CUBE})
    np.savez("k.npz", frequencies=K.astype("f4"), samples=CUBE.ravel())
    readouts = [r for step in range(CELLS[2]) for r in lines(CUBE[..., step], kspace_encode_step_2=step)]
    write_mrd("k.h5", readouts, xml(CELLS, (10, 10, 10)))
    for name, unit in {"k": 1, "k.npy": 1, "k.mat": 1, "k.npz": 1, "k.h5": 1000}.items():
        assert (
            "1 volume of 20 by 16 by 24" in run(f"image {name} -o o.npz --volume --size 20,16,24 {FRAME}").out
        )
        close(unit * np.load("o.npz")["values"], expected(), 1e-4)
    run(f"image k -o o.cfl --volume --plot o.png {FRAME}")
    close(np.fromfile("o.cfl", "c8").reshape(24, 16, 20).T, expected(), 1e-4)
    assert imread("o.png").std() > 0
    assert "axis 2 still rings" in run(f"image k -o o.npz {FRAME}").err
    assert np.load("o.npz")["values"].shape[0] == CELLS[2]
    run(f"image k -o o.nii --size 20 {FRAME}")
    close(nibabel.load("o.nii").header.get_zooms(), [1 / 20, 1 / 20, 1 / CELLS[2]], 1e-6)


def test_a_volume_is_not_silently_taken_for_channels(tmp_path):
    for array, warns in ((CUBE, True), (np.multiply.outer(np.arange(10), CUBE[5]), False)):
        np.save(tmp_path / "k.npy", array)
        assert ("--volume" in "".join(files.read_scan(tmp_path / "k.npy").warnings)) == warns


@pytest.mark.slow
def test_a_trajectory_in_three_dimensions_needs_no_flag(run):
    k, y = SPOKES.reshape(-1, 16, 3), ellipsoid_samples(SPOKES).reshape(-1, 16)
    write_cfl(Path("k"), y.T[None])
    write_cfl(Path("t"), k.T)
    header = xml((8, 8, 8), (10, 10, 10), trajectory="radial")
    write_mrd("k.h5", [readout(samples, points / 8) for samples, points in zip(y, k, strict=True)], header)
    for line, unit in {"k --trajectory t": 1, "k.h5 --trajectory-units pixel": 1000}.items():
        run(f"image {line} -o o.npz {FRAME}")
        close(unit * np.load("o.npz")["values"], expected(SPOKES, 16), 1e-3)


@pytest.mark.parametrize(("name", "vendor"), [("oblique", ""), ("sagittal", "SIEMENS")])
def test_a_marker_in_a_volume_is_where_it_was(run, name, vendor):
    marker = CENTRE + OFFSET @ ORIENTATIONS[name]
    write(stack(ORIENTATIONS[name], [0]), marker, vendor, 8, slab=(48.0, 36.0))
    for output in ("out.nii", "out.npz"):
        run(f"image a.h5 -o {output} --volume {FRAME}")
    assert nibabel.load("out.nii").shape == (32, 32, 12)
    close(found_in_nifti(), marker, 1e-3)
    out = files.read_result("out.npz")
    peak = np.unravel_index(out["magnitude"].argmax(), out["magnitude"].shape)
    close(
        out["positions"] + [out[f"x{axis}"][i] for axis, i in enumerate(peak)] @ out["directions"],
        marker,
        1e-3,
    )


@pytest.mark.slow
@pytest.mark.parametrize("most", [blocks.MOST_CELLS, 1], ids=["whole", "as if large"])
def test_a_series_of_nifti_volumes_rings_along_no_axis(run, monkeypatch, most):
    monkeypatch.setattr(blocks, "MOST_CELLS", most)
    cells, affine = (16, 14, 20), np.array([[0, -2, 0, 7], [2, 0, 0, -5], [0, 0, 3, 1], [0, 0, 0, 1.0]])
    ringing = plain(ellipsoid_samples(lattice(*cells)).reshape(cells), 3).real[..., None] * [1, 3]
    ringing[0, 0, 0, 0] = np.nan
    nibabel.Nifti1Image(ringing.astype("f4"), affine).to_filename("in.nii")
    assert "axis 2 still rings" in run("image in.nii -o slices.nii").err
    assert run("image in.nii -o out.nii --volume").err == ""
    out, (truth, far) = nibabel.load("out.nii"), ellipsoid_voxels(cells, 0.08)
    close(out.affine, affine, 0)
    assert np.isnan(out.get_fdata()).sum() == 1
    ours, sliced = (
        rms((nibabel.load(n).get_fdata()[..., 1] / 3 - truth)[far]) for n in ("out.nii", "slices.nii")
    )
    assert ours < 0.6 * sliced
    run(f"image in.nii -o out.nii --volume --size 32,28,40 {FRAME}")
    close(nibabel.load("out.nii").affine @ [16, 14, 20, 1], affine @ [8, 7, 10, 1], 1e-5)


def test_maps_for_a_volume(run):
    write_cfl(Path("k"), CUBE[..., None] * [1, 2j])
    write_cfl(Path("maps"), np.ones((3, 4, 5, 1)) * [1, 2j])
    run(f"image k -o o.npz --volume --sensitivities maps {FRAME}")
    close(np.load("o.npz")["values"], expected(), 1e-3)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("flat --volume", "leave --volume out"),
        ("flat.h5 --volume", "leave --volume out"),
        ("thin.nii --volume", "too thin"),
        ("thin.nii --volume --slice-axis 1", "no effect"),
        ("flat --size 8,8,8", "give one, or 2"),
        ("cube.npy --volume --size 8,8", "give one, or 3"),
        ("cube.npy --volume --fov 1,2", "give one, or 3"),
    ],
)
def test_what_is_no_volume_is_named(run, line, cause):
    write_cfl(Path("flat"), GRID)
    write_mrd("flat.h5", lines(GRID))
    np.save("cube.npy", CUBE)
    nibabel.Nifti1Image(np.ones((8, 8, 2)), np.eye(4)).to_filename("thin.nii")
    assert cause in run(f"image {line} -o o.npz", code=2).err


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_barts_own_radial_volume(run):
    for line in ("traj -r -3 -G -x 16 -y 400 t", "phantom -3 -k -t t k", "phantom -3 -x 32 truth"):
        subprocess.run(["bart", *line.split()], check=True)
    run("image k --trajectory t -o out.cfl")
    ours, truth = (abs(np.fromfile(f"{name}.cfl", "c8")).reshape(32, 32, 32) for name in ("out", "truth"))
    assert np.corrcoef(ours.ravel(), truth.ravel())[0, 1] > 0.9
