"""Files that could be read as other data than they hold."""

import gzip
import tracemalloc

import h5py
import nibabel
import numpy as np
import pytest

from jaxrecon import Frame, InputError, ReconstructionWarning, reconstruct_image, sampling
from jaxrecon.files import read_scan

from ..common import close
from .scanners import GRID, PHANTOM, K, lines, readout, write_cfl, write_mrd, xml
from .test_scans import SPOKES, check


@pytest.mark.parametrize(("vendor", "late"), [("", 0), ("SIEMENS", 1)])
@pytest.mark.parametrize("first", [-3, -8])
def test_a_reversed_readout_has_frequency_0_at_its_centre(tmp_path, vendor, late, first):
    """Stored, it runs from 7 down to `first`, so frequency 0 is its sample 7. Siemens says 8."""
    readouts = lines(GRID[8 + first :], center_sample=-first)
    readouts[1::2] = lines(GRID[8 + first :][::-1], center_sample=7 + late, flags=[22])[1::2]
    scan = read_scan(write_mrd(tmp_path / "a.h5", readouts, xml(vendor=vendor)))
    check(scan, count=16 * (8 - first))
    assert "not corrected" in scan.notes[0]


def test_a_stated_centre_is_trusted_where_the_echo_agrees(tmp_path):
    stored = PHANTOM.samples(K * [-1, 1]).reshape(16, 16)
    scan = read_scan(write_mrd(tmp_path / "a.h5", lines(stored, flags=[22])))
    check(scan)
    assert not scan.notes


@pytest.mark.parametrize("encoded", [((16, 16, 1), (200, 200, 5)), ((32, 16, 1), (400, 200, 5))])
def test_epi_is_oversampled_whether_its_header_says_so_or_not(tmp_path, encoded):
    wide = PHANTOM.samples(np.stack(np.meshgrid(np.arange(-16, 16) / 2, np.arange(-8, 8), indexing="ij"), -1))
    header = xml(*encoded, (16, 16, 1), (200, 200, 5), "epi", "SIEMENS")
    scan = read_scan(write_mrd(tmp_path / "a.h5", lines(wide), header))
    assert (scan.fov, scan.view) == ((400, 200), (200, 200))
    assert "EPI" in scan.notes[0]
    check(scan, count=512)


def test_discarded_samples_are_no_oversampling(tmp_path):
    readouts = lines(np.pad(GRID, [(3, 3), (0, 0)]), discard_pre=3, discard_post=3)
    scan = read_scan(write_mrd(tmp_path / "a.h5", readouts, xml(trajectory="epi", vendor="SIEMENS")))
    assert scan.fov == (200, 200)


def test_a_recon_space_of_one_slices_thickness_crops_nothing(tmp_path):
    readouts = [r for step in range(8) for r in lines(GRID, kspace_encode_step_2=step)]
    header = xml((16, 16, 8), (200, 200, 40), (16, 16, 8), (200, 200, 5))
    assert read_scan(write_mrd(tmp_path / "a.h5", readouts, header)).batch == (8,)


def test_of_several_measurements_the_last_is_read_and_named(tmp_path):
    for number in (1, 2, 10):
        path = write_mrd(tmp_path / "a.h5", lines(number * GRID), name=f"dataset_{number}", mode="a")
    scan = read_scan(path)
    check(scan, gains=[10])
    assert "'dataset_10' was read: choose another with --dataset" in scan.notes[0]
    check(read_scan(path, dataset="dataset_2"), gains=[2])
    with pytest.raises(InputError, match="holds 'dataset_1', 'dataset_2', 'dataset_10'"):
        read_scan(path, dataset="dataset_3")


def test_spokes_of_zeros_were_not_measured(tmp_path):
    samples, spokes = PHANTOM.samples(SPOKES), np.pad(SPOKES, [(0, 0), (0, 0), (0, 1)])
    samples[-6:], spokes[-3:] = 0, 0
    count = 16 * (len(spokes) - 6)
    write_cfl(tmp_path / "t", spokes.T)
    check(read_scan(write_cfl(tmp_path / "k", samples.T[None]), trajectory=tmp_path / "t"), count=count)
    np.savez(tmp_path / "a.npz", frequencies=spokes, samples=samples)
    check(read_scan(tmp_path / "a.npz"), count=count)


@pytest.mark.parametrize("middle", [0, np.nan, 1e-6])
@pytest.mark.parametrize(
    "arrange", [np.asarray, lambda a: np.fft.ifftshift(a, (2, 3)), lambda a: np.moveaxis(a, 1, 3)]
)
def test_a_bad_middle_slice_does_not_decide_the_layout(tmp_path, middle, arrange):
    slices = np.ones((3, 2, 1, 1)) * GRID
    slices[1] = middle
    np.save(tmp_path / "a.npy", arrange(slices))
    check(read_scan(tmp_path / "a.npy"), 2, [1, 1])


@pytest.mark.parametrize(("arrange", "spike"), [(np.asarray, (0, 0)), (np.fft.ifftshift, (8, 8))])
def test_nor_does_one_large_sample(tmp_path, arrange, spike):
    array = arrange(GRID).copy()
    array[spike] = 100
    np.save(tmp_path / "a.npy", array)
    close(read_scan(tmp_path / "a.npy")[()].samples[0, 1:], GRID.ravel()[1:], 0)


def test_no_flipped_bit_of_a_packed_nifti_changes_the_image(tmp_path):
    path, rng = tmp_path / "a.nii.gz", np.random.default_rng(0)
    nibabel.Nifti1Image(rng.normal(size=(64, 64, 4)).astype("f4"), np.eye(4)).to_filename(path)
    sound = path.read_bytes()
    for place in [*rng.integers(20, len(sound) - 10, 50), -6]:
        content = bytearray(sound)
        content[place] ^= 1 << rng.integers(8)
        path.write_bytes(content)
        with pytest.raises(InputError):
            read_scan(path)


def test_a_niftis_limits_are_checked_before_it_is_unpacked(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((8192, 8192))
    header.set_data_dtype("u1")
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(4 + 8192**2), 1))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="above the limit"):
            read_scan(tmp_path / "a.nii.gz")
        assert tracemalloc.get_traced_memory()[1] < 1 << 22
    finally:
        tracemalloc.stop()


def test_a_stray_frequency_is_named(tmp_path):
    k = sampling.cartesian(16)
    k[700] = 1500
    np.savez(tmp_path / "a.npz", frequencies=k, samples=PHANTOM.samples(k))
    with pytest.raises(InputError, match=r"Frequency 700 of .* is \(1500, 1500\)"):
        read_scan(tmp_path / "a.npz")
    readouts = [readout(PHANTOM.samples(line), line / 32) for line in k.reshape(32, 32, 2)]
    with pytest.raises(InputError, match="Frequency 700 of"):
        read_scan(write_mrd(tmp_path / "a.h5", readouts, xml((32, 32, 1))))
    with pytest.warns(ReconstructionWarning, match=r"frequencies\[700, 0\].*left out"):
        assert reconstruct_image(k, PHANTOM.samples(k), method=Frame()).values.shape == (64, 64)


def test_a_short_readout_in_the_first_image_spoils_no_other(tmp_path):
    readouts = [*lines(GRID, slice=0), *lines(GRID, slice=1)]
    readouts[3] = (*readouts[3][:2], readouts[3][2][:-8])
    scan = read_scan(write_mrd(tmp_path / "a.h5", readouts))
    check(scan, 1)
    with pytest.raises(InputError, match="Readout 3"):
        scan[0]


def test_barts_names_in_capitals(tmp_path):
    write_cfl(tmp_path / "UP", GRID)
    for suffix in (".cfl", ".hdr"):
        (tmp_path / f"UP{suffix}").rename(tmp_path / f"UP{suffix.upper()}")
    for name in ("UP.CFL", "UP.HDR", "UP"):
        check(read_scan(tmp_path / name))


@pytest.mark.parametrize(
    ("written", "name"),
    [("a.nii.gz", "M.Nii.gz"), ("a.img", "a.hdr"), ("a.img", "a.img"), ("a.img.gz", "a.hdr.gz")],
)
@pytest.mark.parametrize("version", ["Nifti1", "Nifti2"])
def test_niftis_other_names(tmp_path, written, name, version):
    kind = getattr(nibabel, version + ("Image" if ".nii" in written else "Pair"))
    kind(abs(GRID), np.diag([2, 3, 1, 1])).to_filename(tmp_path / written)
    if not (tmp_path / name).exists():
        (tmp_path / written).rename(tmp_path / name)
    scan = read_scan(tmp_path / name)
    assert scan.fov == (32, 48)
    close(scan[()].samples[0, 8 * 16 + 8], 6 * abs(GRID).sum(), 1e-4)


def test_mrd_version_2_is_called_by_its_name(tmp_path):
    (tmp_path / "a.mrd").write_bytes(b"yardl\x01\0\0\0" + bytes(100))
    (tmp_path / "a.ndjson").write_text('{"yardl":{"version":1}}\n')
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["Mrd/$yardl_schema"] = "{}"
    for name in ("a.mrd", "a.ndjson", "a.h5"):
        with pytest.raises(InputError, match="MRD version 2"):
            read_scan(tmp_path / name)
