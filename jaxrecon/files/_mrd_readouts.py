"""The records of an ISMRMRD file, one for each readout: which are image data, and where their samples lie."""

import contextlib
import functools
import math
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from .._base.errors import InputError
from ._disk import check_size, reading
from ._hdf5 import checked
from ._mrd_header import Encoding
from ._scan import MAX_SLICE_ENTRIES

Numbers = Int[np.ndarray, " readouts"]
REVERSED = 22
_NOISE, _CALIBRATION_ONLY, _BOTH = 19, 20, 21
_NO_IMAGE = (_NOISE, 23, 24, *range(26, 32))  # navigators, phase corrections, feedback, dummies and the like
_COUNTERS = ("slice", "contrast", "phase", "repetition", "set")  # averages and segments make up one image
_SAME_ENCODING = ("active_channels", "trajectory_dimensions", "encoding_space_ref")
_MOST_READOUTS = 1 << 21
_NOISE_READOUTS = 256  # are enough for a covariance
_SINGULAR = 1e-6  # the ratio of the noise's eigenvalues from which whitening would only amplify rounding
_CENTRAL, _ECHO_READOUTS = 3, 256  # the steps from frequency 0 within which to look for the echo; at most
_NEARLY = 0.4  # samples, by which it may miss


class Readouts:
    """The records of a file, and which of them are image data."""

    def __init__(self, path: Path, group: Any):
        self.path, self.records = path, checked(group["data"], f"The data of {path}")
        check_size(f"The data of {path}", self.records.shape, "split the file", _MOST_READOUTS)
        self.heads = self.records.fields("head")[:]
        imaging = ~self.flagged(*_NO_IMAGE) & (~self.flagged(_CALIBRATION_ONLY) | self.flagged(_BOTH))
        imaging &= self.heads["number_of_samples"] > 1
        if not imaging.any():
            raise InputError(
                f"{group.name.strip('/')!r} in {path} holds no readouts of an image, only noise, calibration "
                "or the like. If there is another measurement, name it with --dataset."
            )
        space = int(np.bincount(self.heads["encoding_space_ref"][imaging]).argmax())
        self.imaging = np.flatnonzero(imaging & (self.heads["encoding_space_ref"] == space))
        self.left_out = int(imaging.sum()) - len(self.imaging)
        self.channels = self._common("active_channels")
        self.dimensions = self._common("trajectory_dimensions")
        self.encoding = Encoding.of(path, checked(group["xml"], f"The header of {path}"), space)
        if not self.dimensions:
            heads = self.heads[self.imaging]
            kept = heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"]
            self.encoding = self.encoding.with_readouts_of(np.median(kept))

    def flagged(self, *flags: int) -> Bool[np.ndarray, " records"]:
        """Which records have any of these flags."""
        return self.heads["flags"] & np.uint64(sum(1 << flag - 1 for flag in flags)) != 0

    def _common(self, field: str) -> int:
        values = np.unique(self.heads[field][self.imaging])
        if len(values) > 1:
            raise InputError(f"The readouts of {self.path} differ in {field}, {values[:4]}: split the file.")
        return int(values[0])

    def read(self, numbers: Numbers) -> tuple[Float[np.ndarray, "n 6"], Complex[np.ndarray, "channels n"]]:
        """The samples that are not discarded; and for each its counters from 0, then its trajectory."""
        places, samples, backwards = [], [], self.flagged(REVERSED)
        for number, (trajectory, stored) in zip(numbers, self._records(numbers), strict=True):
            head, count = self.heads[number], stored.shape[1]
            along = np.arange(count) - int(head["center_sample"])
            place = np.zeros((count, 6))
            place[:, 0] = -along - self.reversal_shift if backwards[number] else along
            place[:, 1:3] = self._steps(head)
            place[:, 3 : 3 + trajectory.shape[1]] = trajectory
            kept = slice(int(head["discard_pre"]), max(count - int(head["discard_post"]), 0))
            places.append(place[kept])
            samples.append(stored[:, kept])
        if not sum(map(len, places)):
            raise InputError(
                f"The readouts of {self.path} discard all of their samples: the file is damaged."
            )
        return np.concatenate(places), np.concatenate(samples, axis=1)

    def _steps(self, heads: np.ndarray) -> Float[np.ndarray, "... 2"]:
        """The two phase-encoding steps, from frequency 0."""
        steps = [heads["idx"][f"kspace_encode_step_{step}"].astype("i2") for step in (1, 2)]
        return np.stack(steps, axis=-1) - self.encoding.centres

    def _records(self, numbers: Numbers) -> list[tuple[np.ndarray, Complex[np.ndarray, "channels n"]]]:
        """The trajectory and the samples of each, as they are stored."""
        total = int(self.heads["number_of_samples"][numbers].sum(dtype=np.int64))
        check_size(f"One image in {self.path}", (self.channels, total), "split the file", MAX_SLICE_ENTRIES)
        records = []
        with reading(self.path):
            for number, record in zip(numbers, self.records[numbers], strict=True):
                count, columns = (
                    int(self.heads[number][f]) for f in ("number_of_samples", "trajectory_dimensions")
                )
                if len(record["data"]) != 2 * self.channels * count or len(record["traj"]) != columns * count:
                    raise InputError(
                        f"Readout {number} of {self.path} is not as long as it declares: the file is damaged."
                    )
                samples = record["data"].astype("f4").view("c8").reshape(self.channels, count)
                records.append((record["traj"].reshape(count, columns)[:, :3], samples))
        return records

    @functools.cached_property
    def reversal_shift(self) -> int:
        """By how many samples the echo of a reversed readout comes before `center_sample`.

        The format says 0. A writer that turns an even readout round and leaves the centre as it was, as
        Siemens' does, is off by one. For other writers, the echoes of the two directions show whether it is.
        """
        if self.encoding.siemens:
            return 1
        heads, backwards = self.heads[self.imaging], self.flagged(REVERSED)[self.imaging]
        even = 2 * heads["center_sample"] == heads["number_of_samples"]
        if not (even & backwards).any():
            return 0
        early = -self._echo(self.imaging[even & backwards]) - self._echo(self.imaging[even & ~backwards])
        return int(abs(early - 1) < _NEARLY)

    def _echo(self, numbers: Numbers) -> float:
        """The mean place of the central readouts' power, in samples after their middle."""
        steps = abs(self._steps(self.heads[numbers])).sum(axis=1)
        moment, total = 0.0, 0.0
        for number in numbers[steps <= steps.min(initial=np.inf) + _CENTRAL][:_ECHO_READOUTS]:
            head = self.heads[number]
            middle = int(head["center_sample"])
            half = middle - max(int(head["discard_pre"]), int(head["discard_post"]) + 1)  # on both sides
            places = np.arange(-half, half + 1)
            with contextlib.suppress(InputError):
                stored = self._records(np.array([number]))[0][1][:, middle + places]
                power = np.where(np.isfinite(stored), abs(stored.astype(complex)) ** 2, 0).sum(axis=0)
                moment, total = moment + power @ places, total + power.sum()
        return moment / total if total else 0.0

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

    def images(self) -> list[Numbers]:
        """The readouts of each image, in the order of the counters."""
        _, image, counts = np.unique(
            self._counters(self.imaging), axis=0, return_inverse=True, return_counts=True
        )
        return np.split(self.imaging[np.argsort(image.ravel(), kind="stable")], np.cumsum(counts)[:-1])

    def calibration(self, image: Numbers) -> Numbers:
        """The readouts to calibrate an image's coils on; none if the file has no lines for that alone.

        They are those of its slice whose other counters are nearest to its own. They may have another
        contrast, so the image's own lines only fill the gaps between them.
        """
        heads, own = self.heads, self._counters(image[:1])
        alike = [heads[field] == heads[field][image[0]] for field in _SAME_ENCODING]
        alike += [heads["idx"]["slice"] == own[0, 0], ~self.flagged(*_NO_IMAGE)]
        lines = np.flatnonzero(np.all(alike, axis=0) & self.flagged(_CALIBRATION_ONLY, _BOTH))
        if not self.flagged(_CALIBRATION_ONLY)[lines].any():
            return lines[:0]
        counters = self._counters(lines)
        lines = lines[
            (counters == counters[abs(counters - own.astype(int)).sum(axis=1).argmin()]).all(axis=1)
        ]
        taken, others = self._steps(heads[lines]), self._steps(heads[image])
        within = ((taken.min(axis=0) <= others) & (others <= taken.max(axis=0))).all(axis=1)
        return np.union1d(lines, image[within & ~np.isin(others @ [1, 1j], taken @ [1, 1j])])

    def batch_of(self, images: list[Numbers]) -> tuple[dict[str, int], list[str]]:
        """The axes of the batch that these images make, with their sizes; and notes on it."""
        counters = self._counters(np.array([image[0] for image in images]))
        sizes = zip(_COUNTERS, counters.T, strict=True)
        axes = {name: n for name, column in sizes if (n := len(set(column))) > 1}
        if math.prod(axes.values()) == len(images):
            return axes, []
        note = (
            f"Some combinations of {' and '.join(axes)} are missing, so the {len(images)} images are stacked "
            "as slices, in that order, and do not lie where the stack puts them. NIfTI gets no orientation."
        )
        return {"slice": len(images)}, [note]

    def _counters(self, numbers: Numbers) -> Int[np.ndarray, "readouts counters"]:
        return np.stack([self.heads["idx"][name][numbers] for name in _COUNTERS], axis=1)
