"""Where a scanner's images lie in the patient, in millimetres to the left, the back and the head (LPS)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

TO_NIFTI = np.diag([-1.0, -1, 1, 1])  # which counts to the right and the front
SAME_PLACE, _SAME_DIRECTION = 0.1, 1e-3  # millimetres; radians. Scanners round to less
_MOTION, _TURNING = 5.0, 0.1  # the same, by which a scanner may follow a patient who moves
_METRES, _FARTHEST = 2.0, 1e4  # positions under the first may be in metres; none reaches the second
_UNEVEN = 0.05  # of the gap between slices, by which one may miss its place
_KINDS = "sagittal", "coronal", "axial"


class Planes(NamedTuple):
    """The centre of each image or slab, and its directions of readout, phase encoding and slice."""

    positions: Float[np.ndarray, "images 3"]
    directions: Float[np.ndarray, "images 3 3"]  # in rows
    slices: Int[np.ndarray, " images"]  # the counter

    @classmethod
    def of(cls, heads: list[np.ndarray], in_metres: bool) -> "Planes":
        """From the headers of each image's readouts, of which the most decide."""

        def usual(field: str) -> Float[np.ndarray, "images 3"]:
            return np.array([np.median(np.nan_to_num(some[field].astype(float)), axis=0) for some in heads])

        positions = usual("position")
        positions *= 1000 if in_metres and abs(positions).max() < _METRES else 1
        directions = np.stack([usual(f"{name}_dir") for name in ("read", "phase", "slice")], axis=1)
        return cls(positions, directions, np.array([int(some["idx"]["slice"][0]) for some in heads]))

    @property
    def within_reach(self) -> bool:
        """Whether the positions may be a patient's."""
        return bool(abs(self.positions).max() < _FARTHEST)

    @property
    def sound(self) -> bool:
        """Whether they say where the images lie, as a simulator's often do not."""
        if not self.within_reach or abs(self.directions).max() > 1 + _SAME_DIRECTION:
            return False
        square = np.allclose(
            self.directions @ self.directions.swapaxes(1, 2), np.eye(3), atol=_SAME_DIRECTION
        )
        return square and not (np.ptp(self.slices) and self.like(0, SAME_PLACE, _SAME_DIRECTION).all())

    def firsts(self) -> "Planes":
        """The first image of each slice."""
        return self.part(np.unique(self.slices, return_index=True)[1])

    def part(self, which: np.ndarray) -> "Planes":
        """Some of the images."""
        return Planes(self.positions[which], self.directions[which], self.slices[which])

    def like(self, others: np.ndarray | int, distance: float, angle: float) -> np.ndarray:
        """Whether each image lies as the other one does."""
        near = np.linalg.norm(self.positions - self.positions[others], axis=-1) <= distance
        return near & (abs(self.directions - self.directions[others]).max(axis=(1, 2)) <= angle)

    def settled(self) -> "Planes":
        """With each image where the first of its slice was, if it has only followed the patient."""
        _, firsts, number = np.unique(self.slices, return_index=True, return_inverse=True)
        followed = self.like(firsts[number], _MOTION, _TURNING)
        return self.part(np.where(followed, firsts[number], np.arange(len(number))))

    def stacks(self, slabs: bool) -> list[Int[np.ndarray, " images"]]:
        """The images of each stack: parallel slices, one over the other. A slab is a stack of its own."""
        planes, left, stacks = self.settled(), np.arange(len(self.slices)), []
        while len(left):
            rest = planes.part(left)
            apart = (rest.positions - rest.positions[0]) @ rest.directions[0].T
            fits = rest.like(0, np.inf, _SAME_DIRECTION) & (
                abs(apart[:, : 2 + slabs]) <= (SAME_PLACE if slabs else _MOTION)
            ).all(axis=1)
            fits &= _one_to_one(rest.slices, np.round(apart[:, 2] / SAME_PLACE), fits)
            stacks.append(left[fits])
            left = left[~fits]
        return stacks

    def describe(self) -> str:
        """A stack, for a message."""
        count, kind = len(set(self.slices)), _KINDS[abs(self.directions[0, 2]).argmax()]
        centre = ", ".join(f"{round(value)}" for value in self.positions.mean(axis=0))
        return f"{count} {kind} at ({centre})"


def _one_to_one(slices: np.ndarray, heights: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The images whose counter has not been seen at another height, nor their height with another counter."""
    height_of, slice_at = {}, {}
    for counter, height in zip(slices[among], heights[among], strict=True):
        if counter not in height_of and height not in slice_at:
            height_of[counter], slice_at[height] = height, counter
    return np.array(
        [height_of.get(counter) == height for counter, height in zip(slices, heights, strict=True)]
    )


def stack_of(
    positions: Float[np.ndarray, "slices 3"], normal: Float[np.ndarray, " 3"], thickness: float
) -> tuple[Int[np.ndarray, " slices"], Float[np.ndarray, " 3"], list[str]]:
    """The order of the slices in space, the step from each to the next, and a note if the gaps are uneven.

    An order that already follows space, up or down, is kept.
    """
    heights = positions @ normal
    falling = len(heights) > 1 and (np.diff(heights) < 0).all()
    order = np.argsort(-heights if falling else heights, kind="stable")
    if len(order) == 1:
        return order, normal * thickness, []
    heights = heights[order]
    even, gap = np.linspace(heights[0], heights[-1], len(order), retstep=True)
    gaps, off = abs(np.diff(heights)), abs(heights - even).max()
    note = (
        f"The gaps between the slices are uneven, from {gaps.min():.3g} to {gaps.max():.3g} mm. NIfTI "
        f"spaces them evenly, up to {off:.3g} mm from their places; the other formats hold their positions."
    )
    return order, normal * gap, [note] * bool(off > _UNEVEN * abs(gap))
