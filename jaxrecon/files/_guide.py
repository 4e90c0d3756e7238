"""A NIfTI image as the guide of a scan: each image gets the part of it that lies in the same place."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.errors import InputError
from ._nifti import is_sound
from ._nifti_file import nifti_files, opened
from ._patient import TO_NIFTI
from ._scan import Index, Scan

Affine = Float[np.ndarray, "4 4"]
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_MOST_PLANES = 16  # across a slice, whose mean is taken
_MOST_FINER = 2  # than the result, beyond which the guide's detail is of no use
_UNPLACED = (
    "The scan or the guide does not say where it lies, so the guide was taken to fill the recon space, with "
    "the axes that NIfTI output has."
)


class GuideFile:
    """Through the affines if both have one."""

    def __init__(self, path: Path, scan: Scan):
        if (names := nifti_files(path)) is None:
            raise InputError(f"--guide is {path}: give a NIfTI file, .nii or .nii.gz.")
        with opened(*names) as image:
            if math.prod(image.shape[3:]) > 1 or len(image.shape) < 2:
                raise InputError(
                    f"{path} has the shape {image.shape}: give one image or volume as the guide."
                )
            voxels = np.asarray(image.dataobj).reshape((*image.shape, 1)[:3])
        self._voxels = np.nan_to_num(abs(voxels) if np.iscomplexobj(voxels) else voxels, posinf=0, neginf=0)
        self._scan, layout = scan, scan._layout
        placed = scan.positions is not None or (layout.in_patient and _is_placed(layout.nifti))
        self._from_patient = (
            np.linalg.inv(_scale(image) @ image.affine) if placed and _is_placed(image) else None
        )
        self.notes = [_UNPLACED] * (self._from_patient is None)
        if not any(self._overlaps(index) for index in np.ndindex(scan.batch)):
            raise InputError(f"By their affines, {path} and the scan lie in different places: register them.")

    @property
    def size(self) -> tuple[int, ...]:
        """The pixels over the scan's recon space that are as fine as the guide's."""
        steps = np.linalg.norm(self._to_voxels((0,) * len(self._scan.batch))[:3], axis=0)
        return tuple(max(round(side * step), 1) for side, step in zip(self._scan.view, steps, strict=False))

    def of(self, index: Index, shape: tuple[int, ...]) -> Float[np.ndarray, "*own_size"]:
        """Over the encoded space, for a result of this shape. It is 0 if the guide lies elsewhere."""
        from scipy import ndimage

        affine, fov = self._to_voxels(index), self._scan.fov
        steps = np.linalg.norm(affine[:3, :3], axis=0)
        # A slice is 1 thick, and its planes lie evenly within it.
        counts = [
            np.clip(round(side * step), n, _MOST_FINER * n)
            for side, step, n in zip(fov, steps, shape, strict=False)
        ]
        counts += [np.clip(round(steps[2]), 1, _MOST_PLANES)] * (len(fov) == 2)
        widths = np.array([*fov, 1][:3]) / counts
        grid = np.diag([*widths, 1])
        grid[:3, 3] = -widths * [*(n // 2 for n in counts[: len(fov)]), (counts[2] - 1) / 2][:3]
        pixels = ndimage.affine_transform(
            self._voxels,
            affine @ grid,
            output=np.float32,
            output_shape=tuple(counts),
            order=1,
            mode="nearest",
        )
        return self._overlaps(index) * (pixels.mean(axis=2) if len(fov) == 2 else pixels)

    def _overlaps(self, index: Index) -> bool:
        """Whether the box around the image's corners meets the guide's."""
        sides = np.array([*self._scan.view, 1][:3])
        corners = np.vstack([(np.indices((2, 2, 2)).reshape(3, -1) - 0.5) * sides[:, None], np.ones(8)])
        places = (self._to_voxels(index) @ corners)[:3] + 0.5
        return bool(((places.max(axis=1) > 0) & (places.min(axis=1) < self._voxels.shape)).all())

    def _to_voxels(self, index: Index) -> Affine:
        """From x₀, x₁, and x₂ or else the distance from the slice in its thicknesses."""
        scan, layout, at_slice = self._scan, self._scan._layout, np.eye(4)
        stacked = len(scan.fov) == 2 and bool(index) and (layout.axes or ["slice"])[0] in ("slice", "depth")
        if stacked:
            at_slice[2, 3] = index[0] if layout.order is None else np.argsort(layout.order)[index[0]]
        if self._from_patient is None:
            return self._filling(scan.batch[0] if stacked else 1) @ at_slice
        assert layout.affine is not None
        if scan.positions is None or scan.directions is None:
            return self._from_patient @ _scale(layout.nifti) @ layout.affine @ at_slice
        axes = list(scan.directions[index])
        axes += [np.cross(*axes) * np.linalg.norm(layout.affine[:3, 2])] if len(axes) == 2 else []
        return (
            self._from_patient
            @ TO_NIFTI
            @ np.vstack([np.column_stack([*axes, scan.positions[index]]), [0, 0, 0, 1]])
        )

    def _filling(self, slices: int) -> Affine:
        """For a guide that fills the recon space and the stack."""
        scan, affine = self._scan, np.diag([0.0, 0, 0, 1])
        for own, axis in enumerate([*scan._layout.plane, 3 - sum(scan._layout.plane)]):
            count = self._voxels.shape[axis]
            if own < len(scan.view):
                affine[axis, [own, 3]] = count / scan.view[own], count // 2
            else:
                affine[axis, [own, 3]] = count / slices, (count / slices - 1) / 2
        return affine


def _is_placed(image: Any) -> bool:
    """A form code of 0 means that the orientation is not known."""
    return bool(image.header["sform_code"] or image.header["qform_code"]) and is_sound(image.affine)


def _scale(image: Any) -> Affine:
    return np.diag([*[_MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)] * 3, 1])
