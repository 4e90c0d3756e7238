"""A marker at a known place in the patient is written by the `ismrmrd` package, and found there again."""

import itertools
import shutil
import subprocess
from pathlib import Path

import ismrmrd
import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrecon import files

from ..common import close
from ..files.scanners import GRID, lines, write_cfl, write_fastmri, write_mrd, xml

N, FOV = 16, 160.0
CENTRE, RAS = np.array([12.0, -30, 45]), np.array([-1, -1, 1])
OFFSET = np.array([35.0, -20, 12])  # of the marker, along readout, phase and slice
ORIENTATIONS = {  # in rows, in LPS
    "axial": np.eye(3),
    "sagittal": np.array([[0, 0, 1.0], [0, 1, 0], [1, 0, 0]]),
    "coronal": np.array([[0, 0, -1.0], [1, 0, 0], [0, 1, 0]]),
    "oblique": Rotation.from_euler("xyz", [25, -40, 70], degrees=True).as_matrix(),
}
INTERLEAVED = [6, 18, 30, 0, 12, 24]


def write(planes, marker, vendor="", partitions=1, slab=(6.0, 6.0), counter="slice"):
    """`planes` has each slice's centre and directions. The marker is a ball, thinner than a slice."""
    header = xml(
        (N, N, partitions), (FOV, FOV, slab[0]), (N, N, partitions), (FOV, FOV, slab[1]), vendor=vendor
    )
    sign = 1 if vendor else -1
    with ismrmrd.Dataset("a.h5", "dataset") as dataset:
        dataset.write_xml_header(header)
        for (number, (centre, directions)), line, step in itertools.product(
            enumerate(planes), range(N), range(partitions)
        ):
            x = directions @ (marker - centre)
            k = np.tile([0, (line - N // 2) / FOV, (step - partitions // 2) / slab[0]], (N, 1))
            k[:, 0] = (np.arange(N) - N // 2) / FOV
            within = 1 if partitions > 1 else np.exp(-(x[2] ** 2) / 4)
            samples = within * np.exp(sign * 2j * np.pi * k @ x - 300 * (k[:, :2] ** 2).sum(axis=1))
            readout = ismrmrd.Acquisition.from_array(samples[None].astype(np.complex64), center_sample=N // 2)
            readout.idx.kspace_encode_step_1, readout.idx.kspace_encode_step_2 = line, step
            setattr(readout.idx, counter, number)
            readout.position[:] = centre
            readout.read_dir[:], readout.phase_dir[:], readout.slice_dir[:] = directions
            dataset.append_acquisition(readout)


def stack(directions, heights):
    return [(CENTRE + height * directions[2], directions) for height in heights]


def found_in_nifti(name="out.nii"):
    image = nibabel.load(name)
    assert (image.header["qform_code"], image.header["sform_code"]) == (1, 1)
    assert image.header.get_xyzt_units()[0] == "mm"
    close(image.get_qform(), image.get_sform(), 1e-3)
    peak = np.unravel_index(image.get_fdata().argmax(), image.shape)
    return nibabel.affines.apply_affine(image.affine, peak[:3]) * RAS


def found_in_arrays(name="out.npz"):
    out = files.read_result(name)
    *image, down, across = np.unravel_index(out["magnitude"].argmax(), out["magnitude"].shape)
    return out["positions"][*image] + [out["x0"][down], out["x1"][across]] @ out["directions"][*image]


@pytest.mark.parametrize("vendor", ["", "SIEMENS"])
@pytest.mark.parametrize("partitions", [1, 8])
@pytest.mark.parametrize("name", ORIENTATIONS)
def test_a_marker_is_where_it_was(run, name, partitions, vendor):
    """The slab of 48 mm is oversampled by a third."""
    directions = ORIENTATIONS[name]
    marker = CENTRE + OFFSET @ directions
    if partitions == 1:
        write(stack(directions, INTERLEAVED), marker, vendor)
    else:
        write(stack(directions, [0]), marker, vendor, partitions, slab=(48.0, 36.0))
    said = run("image a.h5 -o out.nii --method frame").err
    assert ("Siemens" in said, "uneven" in said) == (bool(vendor), False)
    assert nibabel.load("out.nii").shape == (32, 32, 6)
    close(found_in_nifti(), marker, 1e-3)
    run("image a.h5 -o out.npz --method frame")
    close(found_in_arrays(), marker, 1e-3)


def test_a_single_slice_has_its_place_and_its_thickness(run):
    marker = CENTRE + [35, -20, 0] @ ORIENTATIONS["oblique"]
    write(stack(ORIENTATIONS["oblique"], [0]), marker, "Siemens Healthineers", slab=(9.0, 6.0))
    run("image a.h5 -o out.nii --method frame")
    close(found_in_nifti(), marker, 1e-3)
    close(nibabel.load("out.nii").header.get_zooms(), [5, 5, 6], 1e-5)


def test_other_formats_keep_their_order_and_gain_the_positions(run):
    write(stack(np.eye(3), INTERLEAVED), CENTRE + OFFSET)
    for name in ("out.h5", "out.mat"):
        run(f"image a.h5 -o {name} --method frame")
        close(files.read_result(name)["positions"][:, 2] - CENTRE[2], INTERLEAVED, 1e-5)
        close(found_in_arrays(name), CENTRE + OFFSET, 1e-3)
    run("image a.h5 -o out.cfl --method frame")
    header = Path("out.hdr").read_text().splitlines()
    close(
        np.array(header[header.index("# Positions") + 1].split(), float)[2::3] - CENTRE[2], INTERLEAVED, 1e-3
    )
    if shutil.which("bart"):
        assert subprocess.check_output(["bart", "show", "-d", "13", "out"]).strip() == b"6"


def test_uneven_gaps_get_a_note(run):
    write(stack(np.eye(3), [0, 12, 6, 30]), CENTRE + OFFSET)
    assert "uneven, from 6 to 18 mm" in run("image a.h5 -o out.nii --method frame").err


TWO_STACKS = {
    "a localizer": ([(CENTRE, ORIENTATIONS[name]) for name in ("sagittal", "axial", "coronal")], 1, "slice"),
    "a stack beside another": ([(np.add(CENTRE, [50, 0, 6]), np.eye(3)), (CENTRE, np.eye(3))], 1, "slice"),
    "planes by repetition": ([(CENTRE, ORIENTATIONS["coronal"]), (CENTRE, np.eye(3))], 1, "repetition"),
    "a second slab": (stack(np.eye(3), [48, 0]), 8, "slice"),
}


@pytest.mark.parametrize("name", TWO_STACKS)
def test_nifti_takes_one_stack_at_a_time(run, name):
    (planes, partitions, counter), marker = TWO_STACKS[name], np.add(CENTRE, [35, -20, 0])
    write(planes, marker, partitions=partitions, slab=(6.0 * partitions,) * 2, counter=counter)
    assert "--stack" in run("image a.h5 -o out.nii --method frame", code=2).err
    assert f"{len(planes)} stacks" in run("image a.h5 -o out.nii --method frame --stack 4", code=2).err
    assert not Path("out.nii").exists()
    run("image a.h5 -o out.nii --method frame --stack 2")
    close(found_in_nifti(), marker, 1e-3)
    assert f"{len(planes)} stacks" in run("image a.h5 -o out.npz --method frame").err


def test_a_slice_that_follows_the_patient_is_one_stack_with_a_note(run):
    write([(CENTRE, np.eye(3)), (np.add(CENTRE, [1.5, 0, 0]), np.eye(3))], CENTRE, counter="repetition")
    assert "by up to 1.5 mm" in run("image a.h5 -o out.nii --method frame").err


AXIAL = {"read_dir": [1, 0, 0], "phase_dir": [0, 1, 0], "slice_dir": [0, 0, 1]}
IMPERFECT = {  # the fields of a readout at the height z; the unit of the header; the form code
    "no directions": (lambda z, line: {"position": [0, 0, z]}, 1, 0),
    "one readout astray": (lambda z, line: AXIAL | {"position": [0, 0, z if line else 99 - z]}, 1, 1),
    "metres": (lambda z, line: AXIAL | {"position": [0, 0, z / 1000]}, 1e-3, 1),
    "a drift within the plane": (lambda z, line: AXIAL | {"position": [z / 40, 0, z]}, 1, 1),
}


@pytest.mark.parametrize("name", IMPERFECT)
def test_imperfect_positions_still_sort_the_slices(run, name):
    fields, unit, code = IMPERFECT[name]
    readouts = [
        lines((1 + z) * GRID, slice=number, **fields(z, line))[line]
        for number, z in enumerate([8, 0, 16])
        for line in range(N)
    ]
    write_mrd("a.h5", readouts, xml(fov=unit * np.array([160, 160, 5])))
    said, image = run("image a.h5 -o out.nii --method frame").err, nibabel.load("out.nii")
    assert ("no orientation" in said, "move" in said) == (code == 0, "drift" in name)
    assert image.header["sform_code"] == code
    close(image.header.get_zooms(), [5, 5, 8], 1e-4)
    sizes = image.get_fdata().sum(axis=(0, 1))
    close(sizes / sizes[0], [1, 9, 17], 1e-3)


def test_maps_for_the_whole_slab_still_serve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(stack(np.eye(3), [0]), CENTRE, partitions=8, slab=(48.0, 36.0))
    np.save("maps.npy", np.arange(8.0)[:, None, None, None] * np.ones((1, 4, 4)))
    close(files.read_sensitivities("maps.npy", files.read_scan("a.h5"))[:, 0, 0, 0], np.arange(1, 7), 0)


UNPLACED = {
    "k.cfl": (lambda: write_cfl(Path("k"), GRID), [1 / 32, 1 / 32, 1], "unknown"),
    "k.npy": (lambda: np.save("k.npy", GRID), [1 / 32, 1 / 32, 1], "unknown"),
    "fast.h5": (
        lambda: write_fastmri(
            "fast.h5", [GRID] * 2, xml((16, 16, 1), (160, 160, 4.5), (16, 16, 1), (160, 160, 3))
        ),
        [5, 5, 3],
        "mm",
    ),
    "simulated.h5": (lambda: write_mrd("simulated.h5", lines(GRID)), [6.25, 6.25, 5], "mm"),
}


@pytest.mark.parametrize("name", UNPLACED)
def test_what_has_no_orientation_claims_none(run, name):
    make, voxel, unit = UNPLACED[name]
    make()
    run(f"image {name} -o out.nii --method frame")
    run("image out.nii -o finer.nii --method frame --size 40")
    header, finer = nibabel.load("out.nii").header, nibabel.load("finer.nii").header
    assert [h[f"{form}_code"] for h in (header, finer) for form in ("qform", "sform")] == [0] * 4
    close(header.get_zooms(), voxel, 1e-6)
    close(finer.get_zooms(), np.multiply(voxel, [0.8, 0.8, 1]), 1e-6)
    assert header.get_xyzt_units()[0] == unit
