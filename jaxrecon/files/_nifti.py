"""NIfTI images. One that is read is taken for the inverse DFT of its samples."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from .._base.errors import InputError
from ._disk import replacing
from ._nifti_file import as_bytes, opened
from ._scan import Index, Layout, Scan, Slice, check_extent, whole_frequencies

_THICK = 1.1  # times the other sides of a voxel, from which one is likely to be the thickness of a slice
_FEW = 0.5  # the same for the count of the slices
_THINNEST = 3  # voxels along each axis of a volume
_UNKNOWN, _SCANNER = 0, 1  # the codes of a form. Viewers label left and right unless it is 0


def open_nifti(path: Path, voxels: Path, slice_axis: int | None, volume: bool) -> Scan:
    """`path` holds the header. The slices are along `slice_axis`; by default the header names it."""
    with opened(path, voxels) as image:
        whole = (*map(int, image.shape), 1, 1)[: max(len(image.shape), 3)]
        placed = all(is_sound(form) for form in (image.affine, image.get_qform(coded=True)[0]))
        sides = np.linalg.norm(image.affine[:3, :3], axis=0)
        sides = np.where(np.isfinite(sides) & (sides > 0), sides, 1)
        could_be_volume = min(whole[:3]) >= _THINNEST
        if volume and not could_be_volume:
            raise InputError(f"{path} has the shape {whole[:3]}, too thin for a volume: leave --volume out.")
        stated = image.header.get_dim_info()[2]
        normal, doubts = (2, ()) if volume else _slice_axis(path, whole[:3], sides, slice_axis, stated)
        first, second = (axis for axis in range(3) if axis != normal)
        axes = [0, 1, 2] if volume else [first, second]
        batch = (whole[normal], *whole[3:])[volume:] if len(image.shape) > 2 else ()
        shape, voxel = tuple(whole[axis] for axis in axes), sides[axes]
        check_extent(path, batch, 1, shape)
        last = tuple(range(-len(axes), 0))
        array = np.moveaxis(np.asarray(image.dataobj).reshape(whole), axes, last).reshape(*batch, *shape)
    fov, real = tuple((voxel * shape).tolist()), not np.iscomplexobj(array)

    def read(index: Index) -> Slice:
        pixels, cycles = array[index].astype(np.complex64), whole_frequencies(shape)
        with np.errstate(invalid="ignore", over="ignore"):  # a bad voxel is reported as a bad sample
            samples = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(pixels))) * np.float32(voxel.prod())
        # A real image of an even size has merged its highest frequency with that one's mirror image.
        weights = (2 * abs(cycles) < shape).all(axis=1).astype(float) if real else None
        return Slice(cycles / fov, samples.reshape(1, -1), weights)

    to_voxels = np.zeros((4, 4))
    to_voxels[[first, second, normal, 3], range(4)] = (*1 / voxel, 1, 1)[:4]
    to_voxels[axes, 3] = np.array(shape) // 2
    names = ("depth", "repetition", "contrast", "set", "phase")[volume:][: len(batch)]
    affine = (image.affine if placed else np.diag([*sides, 1])) @ to_voxels
    layout = Layout(names, (first, second), affine, in_patient=placed, nifti=image, upwards=True)
    doubts += ("The header's affine is singular or not finite, so the image's place is not known.",) * (
        not placed
    )
    note = f"If the scan was encoded in three dimensions, axis {normal} still rings: --volume takes it whole."
    notes = (note,) * (could_be_volume and not volume)
    return Scan(batch, 1, fov, fov, shape, read, real, notes, _layout=layout, warnings=doubts, _pixels=array)


def is_sound(affine: Float[np.ndarray, "4 4"] | None) -> bool:
    return affine is None or bool(np.isfinite(affine).all() and np.linalg.matrix_rank(affine[:3, :3]) == 3)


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


def write_nifti(
    path: Path,
    images: Inexact[np.ndarray, "..."],
    x: tuple[Float[np.ndarray, "_"], ...],
    layout: Layout,
) -> None:
    """With the input's header, if that was NIfTI too."""
    import nibabel

    steps = [axis[1] - axis[0] if len(axis) > 1 else 1 for axis in x]
    places = np.diag([*steps, 1.0, 1.0][:4])
    places[: len(x), 3] = [axis[0] for axis in x]
    if len(x) == 3:  # a volume is a stack of slices along its last axis
        images = np.moveaxis(images, -1, 0)
    order = np.argsort([*layout.plane, 3 - sum(layout.plane)])
    affine = ((np.eye(4) if layout.affine is None else layout.affine) @ places)[:, [*order, 3]]
    has_slices = len(x) == 3 or (images.ndim > 2 and (layout.axes or ["slice"])[0] in ("slice", "depth"))
    images = images if has_slices else images[None]
    array = np.moveaxis(images if layout.order is None else images[layout.order], (-2, -1), layout.plane)

    source = layout.nifti
    if source is None:
        # With no affine of its own, nibabel leaves the codes as they are set.
        image: Any = nibabel.Nifti1Image(array, None)
        _set_forms(image, affine, affine, *[_SCANNER if layout.in_patient else _UNKNOWN] * 2)
        image.header.set_xyzt_units("mm" if layout.millimetres else None)
        image.header.set_dim_info(slice=int(order.argmax()) if len(x) == 2 else None)
    else:
        kind = nibabel.Nifti2Image if isinstance(source.header, nibabel.Nifti2Header) else nibabel.Nifti1Image
        image = kind(array.reshape(array.shape[: len(source.shape)]), None, source.header)
        image.set_data_dtype(array.dtype)
        if image.shape != source.shape and not layout.in_patient:
            _set_forms(image, affine, affine, _UNKNOWN, _UNKNOWN)
        elif image.shape != source.shape:
            qform, code = source.get_qform(coded=True)
            qform = affine if qform is None else qform @ np.linalg.pinv(source.affine) @ affine
            _set_forms(image, qform, affine, int(code), int(source.header["sform_code"]))
    with replacing(path) as temporary:
        temporary.write_bytes(as_bytes(image, path))


def _set_forms(image: Any, qform: np.ndarray, sform: np.ndarray, qform_code: int, sform_code: int) -> None:
    image.header.set_qform(qform, qform_code)
    image.header.set_sform(sform, sform_code)
