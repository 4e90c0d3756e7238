"""The readers of images: each slice must hold the phantom's own samples at the frequencies that it states."""

import contextlib
import tracemalloc

import h5py
import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from jaxrecon import InputError, sampling
from jaxrecon.files import open_scan, read_scan, read_sensitivities

from ..common import close
from .scanners import GRID, PHANTOM, K, lines, readout, write_cfl, write_fastmri, write_mrd, xml

SPOKES = sampling.radial(8).reshape(-1, 16, 2)
GAINS = np.array([1, 2j, -3])


def check(scan, index=(), gains=(1,), count=256):
    frequencies, samples, weights = scan[index]
    kept = np.ones(len(frequencies), bool) if weights is None else weights > 0
    assert kept.sum() == count
    close(samples[:, kept], np.outer(gains, PHANTOM.samples(frequencies[kept] * scan.view)), 1e-5)


def test_ismrmrd_with_discards_reversals_and_readouts_of_other_kinds(tmp_path):
    wide = PHANTOM.samples(np.stack(np.meshgrid(np.arange(-16, 16) / 2, np.arange(-8, 8), indexing="ij"), -1))
    readouts = [readout(np.ones(40), flags=[flag]) for flag in (20, 23, 24, 27)]
    for line in range(16):
        stored = np.r_[9, 9, wide[:: -1 if line % 2 else 1, line], 9, 9]
        readouts.append(
            readout(stored, flags=[22] * (line % 2), kspace_encode_step_1=line, discard_pre=2, discard_post=2)
        )
    scan = read_scan(
        write_mrd(
            tmp_path / "a.mrd", readouts, xml((32, 16, 1), (0.4, 0.2, 0.005), (16, 16, 1), (0.2, 0.2, 0.005))
        )
    )
    assert (scan.fov, scan.view, scan.size) == ((400, 200), (200, 200), (32, 32))
    check(scan, count=512)


def test_slices_and_contrasts_are_a_batch_and_averages_are_not(tmp_path):
    readouts = [
        r
        for c in (1, 0)
        for s in (0, 2, 1)
        for a in (0, 1)
        for r in lines((1 + s + 10 * c) * GRID, slice=s, contrast=c, average=a)
    ]
    scan = read_scan(write_mrd(tmp_path / "a.h5", readouts))
    assert scan.batch == (3, 2)
    check(scan, (2, 1), [13], 512)
    assert not scan.notes


def test_counters_with_gaps_give_one_stack_and_a_note(tmp_path):
    taken = [(1, 0), (0, 1), (0, 0)]
    readouts = [r for s, c in taken for r in lines((1 + s + 10 * c) * GRID, slice=s, contrast=c)]
    scan = read_scan(write_mrd(tmp_path / "a.h5", readouts))
    assert scan.batch == (3,)
    check(scan, (1,), [11], 256)
    assert "slice and contrast are missing" in scan.notes[0]


def test_noise_scans_whiten_the_channels_and_their_maps(tmp_path):
    mixing = np.array([[1, 0], [2j, 3]])
    noise = mixing @ (np.random.default_rng(0).normal(size=(2, 4000, 2)) @ [1, 1j])
    scan = read_scan(
        write_mrd(tmp_path / "a.h5", [readout(noise, flags=[19]), *lines(GAINS[:2, None, None] * GRID)])
    )
    white = scan.whitening @ mixing
    close(white @ white.conj().T / 7, np.eye(2), 0.05)
    np.save(tmp_path / "maps.npy", GAINS[:2, None, None] * np.ones((2, 4, 5)))
    check(scan, gains=read_sensitivities(tmp_path / "maps.npy", scan)[:, 0, 0])


@pytest.mark.parametrize(
    ("factor", "unit"),
    [(1, "per field"), (1 / 16, "cycles per pixel"), (np.pi / 8, "radians per pixel"), (5, "per metre")],
)
def test_the_unit_of_a_trajectory_is_the_one_that_fits(tmp_path, factor, unit):
    readouts = [
        readout(PHANTOM.samples(k), np.c_[factor * k, np.hypot(*k.T)], center_sample=0) for k in SPOKES
    ]
    scan = read_scan(write_mrd(tmp_path / "a.h5", readouts, xml(trajectory="radial")))
    assert unit in scan.notes[0]
    check(scan, count=SPOKES.size // 2)


def test_a_unit_in_doubt_is_asked_for(tmp_path):
    path = write_mrd(
        tmp_path / "a.h5", [readout(PHANTOM.samples(k), k) for k in SPOKES], xml(fov=(900, 900, 5))
    )
    with pytest.raises(InputError, match=r"several units.*--trajectory-units"):
        read_scan(path)
    check(read_scan(path, trajectory_units="fov"), count=SPOKES.size // 2)


DEPTHS = np.array([1, 2, 5, 3])
ALONG = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(DEPTHS))) / 4


def test_three_dimensions_are_a_stack_if_an_axis_is_full(tmp_path):
    readouts = [r for step, gain in enumerate(ALONG) for r in lines(gain * GRID, kspace_encode_step_2=step)]
    check(read_scan(write_mrd(tmp_path / "a.h5", readouts, xml((16, 16, 4)))), 2, [5])
    volume = ALONG[:, None, None] * GRID * (np.arange(256).reshape(16, 16) % 5 > 0)
    check(read_scan(write_cfl(tmp_path / "b", volume)), 3, [3], 204)
    volume[1, 2, 4] = 0
    whole = read_scan(write_cfl(tmp_path / "b", volume))
    assert (whole.batch, whole.size, whole[()].weights.sum()) == ((), (8, 32, 32), 4 * 204 - 1)


@pytest.mark.parametrize("name", ["k", "k.cfl", "k.hdr"])
def test_bart(tmp_path, name):
    write_cfl(tmp_path / "k", (GRID[None, :, :, None] * GAINS).reshape(1, 16, 16, 3, *[1] * 10) * [1, 2])
    check(read_scan(tmp_path / name), 1, 2 * GAINS)
    write_cfl(tmp_path / "k", PHANTOM.samples(SPOKES).T[None])
    write_cfl(tmp_path / "t", np.pad(SPOKES, [(0, 0), (0, 0), (0, 1)]).T)
    check(read_scan(tmp_path / name, trajectory=tmp_path / "t"), count=SPOKES.size // 2)
    with pytest.raises(InputError, match="--trajectory"):
        read_scan(tmp_path / name)


def test_fastmri(tmp_path):
    kspace = np.array([1, 5])[:, None, None, None] * GAINS[:, None, None] * GRID * (np.arange(16) % 4 > 0)
    check(read_scan(write_fastmri(tmp_path / "a.h5", kspace)), 1, 5 * GAINS, 192)


COILS = GAINS[:, None, None] * GRID
PLAIN = {
    "grid.npy": lambda path: np.save(path, COILS),
    "channels last.npy": lambda path: np.save(path, COILS.transpose(1, 2, 0)),
    "unshifted.npy": lambda path: np.save(path, np.fft.ifftshift(COILS, (1, 2))),
    "parts last.npy": lambda path: np.save(path, np.stack([COILS.real, COILS.imag], axis=-1)),
    "parts.npz": lambda path: np.savez(path, real=COILS.real, imag=COILS.imag),
    "columns.npz": lambda path: np.savez(path, kx=K[:, 0], ky=K[:, 1], data=COILS.reshape(3, -1)),
    "flat axis.npz": lambda path: np.savez(path, k=np.c_[np.zeros(256), K], data=COILS.reshape(3, -1)),
    "flattened.mat": lambda path: savemat(
        path, {"k": (K @ [1, 1j]).reshape(16, 16), "data": COILS.T.reshape(-1, 3)}
    ),
    "grid.mat": lambda path: savemat(path, {"anything": COILS.transpose(1, 2, 0), "te": 3}),
    "pairs.npz": lambda path: np.savez(
        path, frequencies=K / [2, 4], samples=COILS.reshape(3, -1), fov=[2, 4]
    ),
    "pairs.mat": lambda path: savemat(path, {"scan": {"k": K @ [1, 1j], "data": COILS.reshape(3, -1).T}}),
}


@pytest.mark.parametrize("name", PLAIN)
def test_plain_arrays(tmp_path, name):
    PLAIN[name](tmp_path / name)
    check(read_scan(tmp_path / name), gains=GAINS)


def test_centres_that_were_left_at_0(tmp_path):
    limits = (
        "<encodingLimits><kspace_encoding_step_1><center>0</center></kspace_encoding_step_1></encodingLimits>"
    )
    readouts = lines(GRID, center_sample=0, trajectory=np.zeros((16, 2)))
    scan = read_scan(
        write_mrd(tmp_path / "a.h5", readouts, xml().replace("<trajectory>", limits + "<trajectory>"))
    )
    assert "middle" in scan.notes[0]
    check(scan)


def test_what_is_no_image_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", samples=np.ones((1, 1, 900)))
    with pytest.raises(InputError, match="--trajectory"):
        read_scan(tmp_path / "a.npz")
    np.savez(tmp_path / "a.npz", frequencies=np.arange(9), samples=np.ones(9))
    with pytest.raises(InputError, match="jaxrecon reconstruct"):
        read_scan(tmp_path / "a.npz")
    with pytest.raises(InputError, match="--fov has no effect"):
        read_scan(write_mrd(tmp_path / "a.h5", lines(GRID)), fov=2)


WRITERS = {
    "a.h5": lambda path: write_mrd(path, lines(GRID)),
    "b.h5": lambda path: write_fastmri(path, GRID[None]),
    "a.cfl": lambda path: write_cfl(path, GRID),
    "a.hdr": lambda path: write_cfl(path, GRID),
    "a.npy": lambda path: np.save(path, GRID),
    "a.mat": lambda path: savemat(path, {"k_space": GRID}, do_compression=True),
    "a.nii": lambda path: nibabel.Nifti1Image(abs(GRID), np.eye(4)).to_filename(path),
    "a.nii.gz": lambda path: nibabel.Nifti1Image(abs(GRID), np.eye(4)).to_filename(path),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("scans")


@contextlib.contextmanager
def refusal():
    """One of our own errors, of one line, in little memory."""
    tracemalloc.start()
    try:
        with pytest.raises(InputError) as caught:
            yield
        assert tracemalloc.get_traced_memory()[1] < 1 << 26
        assert str(caught.value).endswith(".")
    finally:
        tracemalloc.stop()


@settings(max_examples=80)
@given(st.sampled_from(list(WRITERS)), st.floats(0, 0.95))
def test_a_truncated_file_is_refused(folder, name, share):
    WRITERS[name](folder / name)
    content = (folder / name).read_bytes()
    (folder / name).write_bytes(content[: int(share * (15 if name == "a.hdr" else len(content)))])
    with refusal():
        read_scan(folder / name)


@settings(max_examples=80)
@given(st.sampled_from(list(WRITERS)), st.sampled_from(list(WRITERS)))
def test_a_mislabelled_file_is_read_for_what_it_is_or_refused(folder, true, label):
    WRITERS[true](folder / true)
    content = (folder / true).read_bytes()
    WRITERS[label](folder / label)
    (folder / label).write_bytes(content)
    with contextlib.suppress(InputError):
        assert read_scan(folder / label).size in ((32, 32), (16, 16))


def oversized(name, path, size):
    if name == "a.h5":
        write_mrd(path, lines(GRID), xml((size, size, 1)))
    elif name == "b.h5":
        with h5py.File(write_fastmri(path, GRID[None]), "a") as file:
            del file["kspace"]
            file.create_dataset("kspace", (1, size, size), "c8")
    elif name == "a.cfl":
        write_cfl(path, GRID).with_suffix(".hdr").write_text(f"# Dimensions\n{size} {size}\n")
    elif name == "a.npy":
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"shape": (size, size), "descr": "<c8", "fortran_order": False}
            )
    else:
        WRITERS[name](path)
        content = bytearray(path.read_bytes())
        content[42:46] = np.full(2, min(size, 32767), "<i2").tobytes()
        path.write_bytes(content)


@given(st.sampled_from(["a.h5", "b.h5", "a.cfl", "a.npy", "a.nii"]), st.integers(10**4, 10**9))
def test_an_oversized_file_is_refused(folder, name, size):
    oversized(name, folder / name, size)
    with refusal(), open_scan(folder / name):
        pass


def test_a_readout_that_is_shorter_than_it_says_is_refused(tmp_path):
    with refusal():
        read_scan(write_mrd(tmp_path / "a.h5", lines(GRID, number_of_samples=60000)))
