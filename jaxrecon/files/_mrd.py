"""ISMRMRD's raw data, one record for each readout; and fastMRI's arrays, which have the same header."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from .._base.errors import InputError
from ._disk import check_size, reading
from ._hdf5 import checked
from ._mrd_header import Encoding
from ._scan import MAX_SLICE_ENTRIES, Index, Layout, Scan, Slice, cartesian_slice, check_extent, stacked
from ._stored import Stored

_NOISE, _CALIBRATION_ONLY, _BOTH, _REVERSED = 19, 20, 21, 22
_NO_IMAGE = (_NOISE, 23, 24, *range(26, 32))  # navigators, phase corrections, feedback, dummies and the like
_COUNTERS = ("slice", "contrast", "phase", "repetition", "set")  # averages and segments make up one image
_MOST_READOUTS = 1 << 21
_NOISE_READOUTS = 256  # are enough for a covariance
_SINGULAR = 1e-6  # the ratio of the noise's eigenvalues from which whitening would only amplify rounding
_TO_NIFTI = np.diag([-1.0, -1, 1])  # from left, posterior and superior to right, anterior and superior


class _Readouts:
    """The records of a file, and which of them are image data."""

    def __init__(self, path: Path, group: Any):
        self.path, self.records = path, checked(group["data"], f"The data of {path}")
        check_size(f"The data of {path}", self.records.shape, "split the file", _MOST_READOUTS)
        self.heads = self.records.fields("head")[:]
        imaging = ~self.flagged(*_NO_IMAGE) & (~self.flagged(_CALIBRATION_ONLY) | self.flagged(_BOTH))
        imaging &= self.heads["number_of_samples"] > 1
        if not imaging.any():
            raise InputError(f"{path} holds no readouts of an image, only noise, calibration or the like.")
        space = int(np.bincount(self.heads["encoding_space_ref"][imaging]).argmax())
        self.imaging = np.flatnonzero(imaging & (self.heads["encoding_space_ref"] == space))
        self.left_out = int(imaging.sum()) - len(self.imaging)
        self.encoding = Encoding.of(path, checked(group["xml"], f"The header of {path}"), space)
        self.channels, self.dimensions = (
            self._common("active_channels"),
            self._common("trajectory_dimensions"),
        )

    def flagged(self, *flags: int) -> Bool[np.ndarray, " records"]:
        """Which records have any of these flags."""
        return self.heads["flags"] & np.uint64(sum(1 << flag - 1 for flag in flags)) != 0

    def _common(self, field: str) -> int:
        values = np.unique(self.heads[field][self.imaging])
        if len(values) > 1:
            raise InputError(f"The readouts of {self.path} differ in {field}, {values[:4]}: split the file.")
        return int(values[0])

    def read(
        self, numbers: Int[np.ndarray, " r"]
    ) -> tuple[Float[np.ndarray, "n 6"], Complex[np.ndarray, "channels n"]]:
        """The samples that are not discarded; and for each its counters from 0, then its trajectory."""
        total = int(self.heads["number_of_samples"][numbers].sum(dtype=np.int64))
        check_size(f"One image in {self.path}", (self.channels, total), "split the file", MAX_SLICE_ENTRIES)
        places, samples, backwards = [], [], self.flagged(_REVERSED)
        with reading(self.path):
            for number, record in zip(numbers, self.records[numbers], strict=True):
                head, count = self.heads[number], int(self.heads[number]["number_of_samples"])
                if (
                    len(record["data"]) != 2 * self.channels * count
                    or len(record["traj"]) != int(head["trajectory_dimensions"]) * count
                ):
                    raise InputError(
                        f"Readout {number} of {self.path} is not as long as it declares: the file is damaged."
                    )
                place, trajectory = np.zeros((count, 6)), record["traj"].reshape(count, -1)[:, :3]
                place[:, 0] = np.arange(count)[:: -1 if backwards[number] else 1] - int(head["center_sample"])
                place[:, 1:3] = [
                    head["idx"][f"kspace_encode_step_{step}"].astype("i2") for step in (1, 2)
                ] - self.encoding.centres
                place[:, 3 : 3 + trajectory.shape[1]] = trajectory
                kept = slice(int(head["discard_pre"]), max(count - int(head["discard_post"]), 0))
                places.append(place[kept])
                samples.append(record["data"].astype("f4").view("c8").reshape(self.channels, count)[:, kept])
        if not sum(map(len, places)):
            raise InputError(
                f"The readouts of {self.path} discard all of their samples: the file is damaged."
            )
        return np.concatenate(places), np.concatenate(samples, axis=1)

    def whitening(self) -> Complex[np.ndarray, "channels channels"] | None:
        """The matrix that makes the channels' noise white and keeps its size, if noise scans show it."""
        numbers = np.flatnonzero(self.flagged(_NOISE) & (self.heads["active_channels"] == self.channels))
        if self.channels == 1 or not len(numbers):
            return None
        noise = np.nan_to_num(self.read(numbers[:_NOISE_READOUTS])[1]).astype(complex)
        if noise.shape[1] < 2 * self.channels:
            return None
        variances, modes = np.linalg.eigh(noise @ noise.conj().T)
        if not variances[0] > _SINGULAR * variances[-1]:
            return None
        return (modes * np.sqrt(variances.mean() / variances) @ modes.conj().T).astype(np.complex64)

    def images(self) -> tuple[dict[str, int], list[Int[np.ndarray, " r"]], list[str]]:
        """The batch's axes with their sizes, the readouts of each of its images, and notes on them."""
        counters = np.stack([self.heads["idx"][name][self.imaging] for name in _COUNTERS], axis=1)
        keys, image, counts = np.unique(counters, axis=0, return_inverse=True, return_counts=True)
        axes = {
            name: n for name, column in zip(_COUNTERS, keys.T, strict=True) if (n := len(set(column))) > 1
        }
        members = np.split(self.imaging[np.argsort(image.ravel(), kind="stable")], np.cumsum(counts)[:-1])
        if math.prod(axes.values()) == len(keys):
            return axes, members, []
        note = (
            f"Some combinations of {' and '.join(axes)} are missing, so the {len(keys)} images are stacked "
            "as slices, in that order, and do not lie where the stack puts them."
        )
        return {"slice": len(keys)}, members, [note]


def open_mrd(path: Path, group: Any, units: str | None) -> Scan:
    """`group` holds the datasets `xml` and `data`. `units` are those of the trajectory, if they are known."""
    readouts = _Readouts(path, group)
    encoding, whitening = readouts.encoding, readouts.whitening()
    axes, members, batch_notes = readouts.images()
    batch = tuple(axes.values())
    check_extent(path, batch, readouts.channels, (1,))
    to_cycles, offset, notes = _frequency_map(readouts, *readouts.read(members[0]), units)
    notes += batch_notes
    notes += ["The channels were whitened by the noise scans."] * (whitening is not None)
    notes += [f"{readouts.left_out} readouts of another encoding were left out."] * bool(readouts.left_out)

    def points(index: Index) -> tuple[Float[np.ndarray, "n 3"], Complex[np.ndarray, "channels n"]]:
        places, samples = readouts.read(members[np.ravel_multi_index(index, batch) if batch else 0])
        return places @ to_cycles + offset, samples if whitening is None else whitening @ samples

    def flat_points(index: Index) -> tuple[np.ndarray, np.ndarray]:
        cycles, samples = points(index)
        return cycles[:, :2], samples

    plane, read = (0, 1), flat_points
    if np.ptp(np.nan_to_num(points((0,) * len(batch))[0][:, 2])) > 0:
        stack, read = stacked(path, points, batch)
        plane, axes = stack.plane, {"depth": len(stack.samples)} | axes
    fov, view, size = _sides(encoding, plane)

    def read_slice(index: Index) -> Slice:
        cycles, samples = read(index)
        return Slice(cycles / fov, samples)

    layout = Layout(tuple(axes), plane, _affine(readouts, plane, axes), upwards=True)
    return Scan(
        tuple(axes.values()),
        readouts.channels,
        fov,
        view,
        size,
        read_slice,
        False,
        tuple(notes),
        whitening,
        layout,
    )


def _frequency_map(
    readouts: _Readouts, places: Float[np.ndarray, "n 6"], samples: np.ndarray, units: str | None
) -> tuple[Float[np.ndarray, "6 3"], Float[np.ndarray, " 3"], list[str]]:
    """The matrix and the offset from `places` to cycles per encoded field of view, and what they assume."""
    path, encoding, matrix = readouts.path, readouts.encoding, np.eye(6, 3)
    if not places[:, 3:].any():
        if not encoding.cartesian:
            raise InputError(
                f"{path} is not Cartesian, and its readouts hold no trajectory: add it to the file."
            )
        return matrix, *_recentred(places[:, :3], samples)
    reach = np.nan_to_num(abs(places[:, 3:5]), posinf=0).max(axis=0)
    scale, unit = encoding.trajectory_scale(path, reach, units)
    notes = [f"The trajectory was read in {unit}."]
    third = places[:, 5]
    weights = third.min() >= 0 and (encoding.encoded.matrix[2] == 1 or not np.ptp(third))
    notes += ["Its third column was taken for density weights, which are not needed."] * bool(
        weights and np.ptp(third)
    )
    for axis in range(min(readouts.dimensions, 2 if weights or np.ptp(places[:, 2]) else 3)):
        matrix[axis, axis], matrix[3 + axis, axis] = 0, scale[axis]
    return matrix, np.zeros(3), notes


def _recentred(
    counters: Float[np.ndarray, "n 3"], samples: np.ndarray
) -> tuple[Float[np.ndarray, " 3"], list[str]]:
    """Some writers leave the centres at 0. The samples then peak far from the frequency 0 that they state."""
    peak, first = counters[np.nan_to_num(abs(samples)).sum(axis=0).argmax()], counters.min(axis=0)
    lengths = np.ptp(counters, axis=0) + 1
    unset = (first >= 0) & (peak > lengths / 4) & (lengths > 1)
    note = "The file puts frequency 0 far from the samples' peak, so it was taken to be in their middle."
    return np.where(unset, -first - lengths // 2, 0), [note] * bool(unset.any())


def _sides(
    encoding: Encoding, plane: tuple[int, int]
) -> tuple[tuple[float, float], tuple[float, float], tuple[int, int]]:
    """A scan's `fov`, `view` and `size`."""
    fov, view, matrix = (
        sides[list(plane)].tolist()
        for sides in (encoding.encoded.fov, encoding.recon.fov, encoding.recon.matrix)
    )
    return (fov[0], fov[1]), (view[0], view[1]), (2 * int(matrix[0]), 2 * int(matrix[1]))


def _affine(readouts: _Readouts, plane: tuple[int, int], axes: dict[str, int]) -> Float[np.ndarray, "4 4"]:
    """From the readouts' directions and positions, where they are given."""
    heads, encoded = readouts.heads[readouts.imaging], readouts.encoding.encoded
    directions = np.stack([heads[0][f"{name}_dir"] for name in ("read", "phase", "slice")], axis=1)
    directions = directions if np.allclose(directions.T @ directions, np.eye(3), atol=1e-3) else _TO_NIFTI
    normal = 3 - sum(plane)
    step = directions[:, normal] * encoded.fov[normal] / axes.get("depth", 1)
    first, last = (heads["position"][pick(heads["idx"]["slice"])] for pick in (np.argmin, np.argmax))
    if "slice" in axes and "depth" not in axes and (first != last).any():
        step = (last - first) / (axes["slice"] - 1)
    columns = np.column_stack([directions[:, plane], step, first - axes.get("depth", 0) // 2 * step])
    return np.vstack([_TO_NIFTI @ np.nan_to_num(columns), [0, 0, 0, 1]])


def open_fastmri(path: Path, kspace: Stored, header: Any) -> Scan:
    """`kspace` is (slices, [coils,] readout, phase), with zeros where nothing was acquired."""
    kspace = kspace.paired()
    if len(kspace.shape) not in (3, 4):
        raise InputError(f"{kspace.label} has shape {kspace.shape}, not (slices, [coils,] readout, phase).")
    slices, *_, down, across = kspace.shape
    channels = kspace.shape[1] if len(kspace.shape) == 4 else 1
    check_extent(path, (slices,), channels, (down, across))
    encoding = Encoding.of(path, checked(header, f"The header of {path}"))
    fov, view, size = _sides(encoding, (0, 1))

    def read(index: Index) -> Slice:
        return cartesian_slice(kspace[index[0] : index[0] + 1].reshape(channels, down, across), fov)

    layout = Layout(("slice",), affine=np.diag([1, 1, encoding.encoded.fov[2], 1]))
    return Scan((slices,), channels, fov, view, size, read, _layout=layout)
