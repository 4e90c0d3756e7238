"""NIfTI images. One that is read is taken for the inverse DFT of its samples, slice by slice."""

import gzip
import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from .._base.errors import InputError
from ._disk import check_size, reading, replacing
from ._scan import Index, Layout, Scan, Slice, check_extent, whole_frequencies

_MOST_PACKING = 1100  # gzip cannot shrink anything further
_THICK = 1.1  # times the other sides of a voxel, from which one is likely to be the thickness of a slice
_FEW = 0.5  # the same for the count of the slices
_SILENT = logging.CRITICAL + 1


def is_nifti(path: Path) -> bool:
    """By its name, as every program for them goes."""
    return path.name.lower().endswith((".nii", ".nii.gz"))


def open_nifti(path: Path, slice_axis: int | None) -> Scan:
    """The slices are along `slice_axis`. By default the header says which that is."""
    image, array = _load(path)
    sides = np.linalg.norm(image.affine[:3, :3], axis=0)
    stated = image.header.get_dim_info()[2]
    normal, doubts = _slice_axis(path, array.shape[:3], sides, slice_axis, stated)
    first, second = (axis for axis in range(3) if axis != normal)
    array = np.moveaxis(array, (first, second), (-2, -1))
    batch, shape = array.shape[:-2] if len(image.shape) > 2 else (), (array.shape[-2], array.shape[-1])
    check_extent(path, batch, 1, shape)
    array, voxel = array.reshape(*batch, *shape), sides[[first, second]]
    voxel = voxel if np.isfinite(voxel).all() and voxel.min() > 0 else np.ones(2)
    fov, real, cycles = (
        (float(voxel[0] * shape[0]), float(voxel[1] * shape[1])),
        not np.iscomplexobj(array),
        whole_frequencies(shape),
    )
    # A real image of an even size has merged its highest frequency with that one's mirror image.
    weights = (2 * abs(cycles) < shape).all(axis=1).astype(float) if real else None

    def read(index: Index) -> Slice:
        pixels = array[index].astype(np.complex64)
        with np.errstate(invalid="ignore", over="ignore"):  # a bad voxel is reported as a bad sample
            samples = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(pixels))) * np.float32(voxel.prod())
        return Slice(cycles / fov, samples.reshape(1, -1), weights)

    to_voxels = np.zeros((4, 4))
    to_voxels[[first, second, normal, 3], range(4)] = *1 / voxel, 1, 1
    to_voxels[[first, second], 3] = np.array(shape) // 2
    names = ("depth", "repetition", "contrast", "set", "phase")[: len(batch)]
    layout = Layout(names, (first, second), image.affine @ to_voxels, image, upwards=True)
    return Scan(batch, 1, fov, fov, shape, read, real, _layout=layout, warnings=doubts, _pixels=array)


def _slice_axis(
    path: Path, shape: tuple[int, ...], sides: Float[np.ndarray, " 3"], given: int | None, stated: int | None
) -> tuple[int, tuple[str, ...]]:
    """The axis, and a warning if it was guessed to be another than the usual third."""
    possible = [axis for axis in (2, 1, 0) if min(np.delete(shape, axis)) > 1]
    if not possible or given not in (None, *possible):
        across = "" if given is None else f" across --slice-axis {given}"
        raise InputError(f"{path} has the shape {shape}, which holds no slice{across}.")
    if known := [axis for axis in (given, stated, *possible[: len(possible) == 1]) if axis in possible]:
        return int(known[0] or 0), ()
    thick = [axis for axis in possible if sides[axis] > _THICK * np.delete(sides, axis).max()]
    few = [axis for axis in possible if shape[axis] < _FEW * np.delete(shape, axis).min()]
    axis = (*thick, *few, 2)[0]
    warning = (
        f"The header names no slice axis. With {' by '.join(map(str, shape))} voxels of "
        f"{' by '.join(f'{side:.3g}' for side in sides)}, it was taken to be axis {axis}: check that, and "
        "give --slice-axis."
    )
    return axis, (warning,) * (axis != 2)


def _load(path: Path) -> tuple[Any, Inexact[np.ndarray, "n0 n1 n2 *rest"]]:
    import nibabel

    log = logging.getLogger("nibabel.global")
    level = log.level
    log.setLevel(_SILENT)  # it would print what it raises
    try:
        with reading(path):
            image: Any = nibabel.load(path)
            dtype, shape = image.get_data_dtype(), tuple(map(int, image.shape))
            if dtype.kind not in "iufc" or min(shape, default=0) < 1:
                raise InputError(
                    f"{path} holds {dtype} in the shape {shape}: give an image of plain numbers."
                )
            check_size(str(path), shape, "split it")
            room = path.stat().st_size * (_MOST_PACKING if path.suffix.lower() == ".gz" else 1)
            if math.prod(shape) * dtype.itemsize > room:
                raise InputError(f"{path} declares the shape {shape}, but holds less: the file is damaged.")
            return image, np.asarray(image.dataobj).reshape(*shape, *[1] * (3 - len(shape)))
    finally:
        log.setLevel(level)


def write_nifti(
    path: Path,
    images: Inexact[np.ndarray, "*batch n0 n1"],
    x: tuple[Float[np.ndarray, "_"], ...],
    layout: Layout,
) -> None:
    """With the input's header, if that was NIfTI too."""
    import nibabel

    steps = [axis[1] - axis[0] if len(axis) > 1 else 1 for axis in x]
    places = np.diag([*steps, 1.0, 1.0])
    places[:2, 3] = x[0][0], x[1][0]
    order = np.argsort([*layout.plane, 3 - sum(layout.plane)])
    affine = ((np.eye(4) if layout.affine is None else layout.affine) @ places)[:, [*order, 3]]
    has_slices = images.ndim > 2 and (layout.axes is None or layout.axes[0] in ("slice", "depth"))
    array = np.moveaxis(images if has_slices else images[None], (-2, -1), layout.plane)

    source = layout.nifti
    if source is None:
        image: Any = nibabel.Nifti1Image(array, affine)
    else:
        image = type(source)(array.reshape(array.shape[: len(source.shape)]), source.affine, source.header)
        image.set_data_dtype(array.dtype)
        if image.shape != source.shape:
            change = np.linalg.pinv(source.affine) @ affine
            qform, code = source.get_qform(coded=True)
            image.set_qform(affine if qform is None else qform @ change, int(code))
            image.set_sform(affine, int(source.header["sform_code"]) or (0 if code else "aligned"))
    with replacing(path) as temporary:
        content = image.to_bytes()
        temporary.write_bytes(gzip.compress(content, 1) if path.suffix.lower() == ".gz" else content)
