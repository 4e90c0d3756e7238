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
_SILENT = logging.CRITICAL + 1


def is_nifti(path: Path) -> bool:
    """By its name, as every program for them goes."""
    return path.name.lower().endswith((".nii", ".nii.gz"))


def open_nifti(path: Path) -> Scan:
    """The slices are along the axis that the header names, or else along the third."""
    image, array = _load(path)
    normal = image.header.get_dim_info()[2]
    normal = next(
        (
            axis
            for axis in (normal, 2, 1, 0)
            if axis is not None and min(np.delete(array.shape[:3], axis)) > 1
        ),
        None,
    )
    if normal is None:
        raise InputError(f"{path} has the shape {image.shape}, which holds no slice.")
    first, second = (axis for axis in range(3) if axis != normal)
    array = np.moveaxis(array, (first, second), (-2, -1))
    batch, shape = array.shape[:-2] if len(image.shape) > 2 else (), (array.shape[-2], array.shape[-1])
    check_extent(path, batch, 1, shape)
    voxel = np.linalg.norm(image.affine[:3, [first, second]], axis=0)
    voxel = voxel if np.isfinite(voxel).all() and voxel.min() > 0 else np.ones(2)
    fov, real, cycles = (
        (float(voxel[0] * shape[0]), float(voxel[1] * shape[1])),
        not np.iscomplexobj(array),
        whole_frequencies(shape),
    )
    # A real image of an even size has merged its highest frequency with that one's mirror image.
    weights = (2 * abs(cycles) < shape).all(axis=1).astype(float) if real else None

    def read(index: Index) -> Slice:
        pixels = array[index].reshape(shape).astype(np.complex64)
        with np.errstate(invalid="ignore", over="ignore"):  # a bad voxel is reported as a bad sample
            samples = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(pixels))) * np.float32(voxel.prod())
        return Slice(cycles / fov, samples.reshape(1, -1), weights)

    to_voxels = np.zeros((4, 4))
    to_voxels[[first, second, normal, 3], range(4)] = *1 / voxel, 1, 1
    to_voxels[[first, second], 3] = np.array(shape) // 2
    names = ("depth", "repetition", "contrast", "set", "phase")[: len(batch)]
    layout = Layout(
        names, (first, second), image.affine @ to_voxels, image, real and not (array < 0).any(), upwards=True
    )
    return Scan(batch, 1, fov, fov, shape, read, real, _layout=layout)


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
