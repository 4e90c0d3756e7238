"""Place an ISMRMRD scan in the patient: its stacks, its images' positions, and NIfTI's affine."""

import dataclasses

import numpy as np
from jaxtyping import Float

from .._base.errors import InputError
from ._mrd_readouts import Numbers, Readouts
from ._patient import SAME_PLACE, TO_NIFTI, Planes, stack_of
from ._scan import Scan

_LISTED = 8  # stacks in a message
_NO_ORIENTATION = "The file does not say in full where its images lie, so NIfTI gets no orientation."


def one_stack(
    readouts: Readouts, images: list[Numbers], slabs: bool, wanted: int | None
) -> tuple[list[Numbers], Planes, str | None]:
    """The images of the wanted stack, or else all; their planes; and the choice, if one is left."""
    planes = Planes.of([readouts.heads[image] for image in images], readouts.encoding.given_in_metres)
    stacks = planes.stacks(slabs) if planes.sound else [np.arange(len(images))]
    content = f"{readouts.path} holds one stack"
    if len(stacks) > 1:
        listed = (f"{number}: {planes.part(s).describe()}" for number, s in enumerate(stacks[:_LISTED], 1))
        content = f"{readouts.path} holds {len(stacks)} stacks ({'; '.join(listed)})"
    if wanted is None:
        return images, planes, content if len(stacks) > 1 else None
    if wanted not in range(1, len(stacks) + 1):
        raise InputError(f"--stack is {wanted}, but {content}: count them from 1.")
    chosen = stacks[wanted - 1]
    return [images[image] for image in chosen], planes.part(chosen), None


def placed(
    scan: Scan, planes: Planes, depths: Float[np.ndarray, " depths"], siemens: bool, as_stack: bool
) -> Scan:
    """With each image's place in the patient, and if they make one stack, NIfTI's affine.

    `depths` are those of a slab's slices, or just 0. As yet the scan's affine holds only their thickness.
    A volume is placed as one slice with a thickness of 1.
    """
    layout, plane, whole = scan._layout, list(scan._layout.plane), len(scan.fov) == 3
    if not (planes.sound and layout.millimetres):
        return _spaced(scan, planes, as_stack and not (layout.shown or whole))
    normal = 3 - sum(plane)
    encoded = [0, 1, 2] if layout.shown or whole else plane  # the axes that a Fourier transform resolves
    signs = np.where(siemens & np.isin(range(3), encoded), -1, 1)[:, None]

    def slices_of(planes: Planes) -> tuple[np.ndarray, np.ndarray]:
        """Each one's centre and three directions, with the depths in front of the images."""
        directions = signs * planes.directions
        positions = planes.positions + depths[:, None, None] * directions[:, normal]
        return positions, np.broadcast_to(directions, (len(depths), *directions.shape))

    positions, directions = slices_of(planes)
    scan = dataclasses.replace(
        scan,
        positions=positions.reshape(*scan.batch, 3),
        directions=directions[:, :, encoded if whole else plane].reshape(*scan.batch, -1, 3),
    )
    if not as_stack:
        return scan
    positions, directions = slices_of(planes.firsts())
    positions, axes = positions.reshape(-1, 3), directions[0, 0]
    order, step, notes = stack_of(positions, axes[normal], _thickness(scan))
    affine = np.vstack([np.column_stack([*axes[plane], step, positions[order[0]]]), [0, 0, 0, 1]])
    layout = dataclasses.replace(
        layout, affine=TO_NIFTI @ affine, in_patient=True, order=None if whole else order
    )
    return dataclasses.replace(scan, notes=(*scan.notes, *notes, *_motion(planes)), _layout=layout)


def _spaced(scan: Scan, planes: Planes, as_stack: bool) -> Scan:
    """With no orientation. The positions alone may still give the order of the slices, and their gap."""
    layout, positions = scan._layout, planes.firsts().positions
    notes = [_NO_ORIENTATION] * bool(positions.any())
    if as_stack and planes.within_reach and np.ptp(positions, axis=0).max() > SAME_PLACE:
        along = np.ptp(positions, axis=0).argmax()
        span = positions[positions[:, along].argmax()] - positions[positions[:, along].argmin()]
        order, step, uneven = stack_of(positions, span / np.linalg.norm(span), _thickness(scan))
        layout = dataclasses.replace(layout, affine=np.diag([1, 1, np.linalg.norm(step), 1]), order=order)
        notes += uneven
    return dataclasses.replace(scan, notes=(*scan.notes, *notes), _layout=layout)


def _thickness(scan: Scan) -> float:
    assert scan._layout.affine is not None
    return float(scan._layout.affine[2, 2])


def _motion(planes: Planes) -> list[str]:
    """A note if images lie off the stack: beside the first slice, or away from their own slice's first."""
    settled = planes.settled()
    beside = np.linalg.norm((planes.positions - planes.positions[0]) @ planes.directions[0, :2].T, axis=1)
    moved = max(beside.max(), np.linalg.norm(planes.positions - settled.positions, axis=1).max())
    note = f"The slices move or turn during the scan, by up to {moved:.2g} mm. NIfTI has their first place."
    return [note] * bool(
        moved > SAME_PLACE or not np.allclose(planes.directions, settled.directions, atol=1e-3)
    )
