"""XLA's gather and scatter in NumPy. Both move windows between an operand and a second array."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode


class _Windows(NamedTuple):
    """Where in the operand each entry of the second array lies. The fields are XLA's dimension numbers."""

    within: Sequence[int]  # the axes of the second array that run along a window
    collapsed: Sequence[int]  # the operand's axes along which a window has one entry
    indexed: Sequence[int]  # those along which the indices say where it starts
    batched: Sequence[int]  # and those that are paired with an axis of the indices,
    paired: Sequence[int]  # which is this one

    def locator(self, operand: Any, second: Any) -> Callable[[np.ndarray], tuple[Any, Any]]:
        """From the indices to flat places in the operand, and whether each window fits without moving."""
        strides = np.array([math.prod(operand.shape[axis + 1 :]) for axis in range(operand.ndim)])
        spanned = [axis for axis in range(operand.ndim) if axis not in (*self.collapsed, *self.batched)]
        across = [axis for axis in range(second.ndim) if axis not in self.within]
        # Each of these axes of the operand runs along with one of the second array.
        partners = dict(
            zip([*spanned, *self.batched], [*self.within, *(across[i] for i in self.paired)], strict=True)
        )
        grid = np.indices(second.shape, sparse=True)
        offsets = sum((strides[axis] * grid[partner] for axis, partner in partners.items()), np.int64(0))
        last = np.array(
            [operand.shape[a] - (second.shape[partners[a]] if a in spanned else 1) for a in self.indexed], int
        )
        shape = [1 if axis in self.within else size for axis, size in enumerate(second.shape)]
        steps = strides[list(self.indexed)]

        def locate(starts: np.ndarray) -> tuple[Any, Any]:
            moved = np.minimum(np.maximum(starts, 0), last)
            return (moved @ steps).reshape(shape) + offsets, (moved == starts).all(axis=-1).reshape(shape)

        return locate


def gather(operand: Any, out: Any, p: dict[str, Any]) -> Callable[..., Any]:
    """The first two are the shapes and types, and `p` the primitive's parameters."""
    locate = _Windows(*p["dimension_numbers"]).locator(operand, out)
    fills = p["mode"] == GatherScatterMode.FILL_OR_DROP

    def run(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
        places, fits = locate(starts)
        taken = values.take(places)
        return np.where(fits, taken, np.asarray(p["fill_value"], out.dtype)) if fills else taken

    return run


def scatter(operand: Any, updates: Any, p: dict[str, Any], combine: np.ufunc | None) -> Callable[..., Any]:
    """Without `combine`, the updates replace what is there."""
    locate = _Windows(*p["dimension_numbers"]).locator(operand, updates)
    drops = p["mode"] != GatherScatterMode.CLIP

    def run(values: np.ndarray, starts: np.ndarray, new: np.ndarray) -> np.ndarray:
        (places, fits), result = locate(starts), values.flatten()
        if drops and not fits.all():
            kept = np.broadcast_to(fits, new.shape)
            places, new = places[kept], new[kept]
        if combine is None:
            result[places] = new
        else:
            combine.at(result, places.ravel(), new.ravel())
        return result.reshape(values.shape)

    return run


def dynamic_slice(shape: tuple[int, ...], window: tuple[int, ...]) -> Callable[..., Any]:
    """A window that would stick out is moved back in."""

    def run(values: np.ndarray, *starts: Any) -> np.ndarray:
        firsts = (min(max(start, 0), n - size) for start, n, size in zip(starts, shape, window, strict=True))
        return values[tuple(slice(first, first + size) for first, size in zip(firsts, window, strict=True))]

    return run
