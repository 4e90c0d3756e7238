"""The caller's arguments for an image, as arrays of one precision and of the right shapes."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from .._base.arrays import Numbers, as_array, as_samples, first_entry, precision, whole_number
from .._base.errors import InputError
from .._base.status import Status
from .._base.strays import FEW_CYCLES, strays
from .._base.tracing import concrete, traced
from .grid import Grid

_MOST_PIXELS = 1 << 28  # of the working grid, over all channels
_ROUNDINGS = 8  # by which a frequency may be off the lattice


class ImageArguments(NamedTuple):
    """Everything in the caller's units, with an axis for the channels."""

    frequencies: Float[ArrayLike, "n 2"]
    fov: Float[ArrayLike, " 2"]
    weights: Float[ArrayLike, "*#batch #channels n"]
    samples: Complex[ArrayLike, "*batch channels n"]
    sensitivities: Complex[ArrayLike, "channels s0 s1"] | None
    shift: Float[ArrayLike, " 2"] | None  # of the lattice, if there is one and it does not pass through 0

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape in front of the channels."""
        return np.shape(self.samples)[:-2]


class Gathered(NamedTuple):
    """The arguments, and what is known of them before compiling."""

    arguments: ImageArguments
    grid: Grid
    on_lattice: bool
    channel_axis: bool  # the values have one


def gather_image(
    frequencies: Numbers,
    samples: Numbers,
    shape: Any,
    fov: Numbers,
    weights: Numbers | None,
    maps: Numbers | None,
) -> Gathered:
    """Check the shapes, and choose the working grid."""
    k = _pairs(frequencies)
    y, sides = as_samples(samples, len(k)), as_array("fov", fov)
    if sides.shape not in ((), (2,)):
        raise InputError(f"`fov` has shape {sides.shape}: give one number, or one for each axis.")
    w = np.ones(len(k)) if weights is None else as_array("weights", weights)
    if w.shape not in (y.shape[-1:], y.shape[-2:], y.shape):
        raise InputError(
            f"`weights` has shape {w.shape}: give one per frequency, {(len(k),)}, or one per sample."
        )
    channels = y.shape[-2] if y.ndim > 1 else 1
    maps = None if maps is None else as_array("sensitivities", maps, complex_ok=True)
    if maps is not None and (maps.ndim != 3 or len(maps) != channels or 0 in maps.shape):
        raise InputError(
            f"`sensitivities` has shape {maps.shape}, and `samples` {y.shape}: give a map for each of the "
            f"{channels} channels, as ({channels}, m0, m1). BART has the channels last."
        )

    cycles = _known_cycles(k, sides, w)
    if shape is None and cycles is None:
        raise InputError("Under `jit` or `vmap`, `frequencies` and `fov` do not show the band: give `shape`.")
    grid = Grid.of(_shape(shape), None if cycles is None else 2 * abs(cycles).max(axis=0), len(k))
    if channels * math.prod(grid.size) > _MOST_PIXELS:
        raise InputError(f"{channels} channels of {grid.size} pixels are too many: check `shape` and `fov`.")
    # Frequencies that are being differentiated may leave the lattice.
    shift = None if cycles is None or traced((k, sides)) else _lattice_shift(cycles, k.dtype)

    real = precision(k, y)
    complex_ = np.result_type(real, np.complex64)
    arguments = ImageArguments(
        k.astype(real),
        sides.astype(real).reshape(-1).repeat(2 // sides.size),
        w.astype(real)[None] if w.ndim == 1 else w.astype(real),
        y.astype(complex_)[None] if y.ndim == 1 else y.astype(complex_),
        None if maps is None else maps.astype(complex_),
        shift.astype(real) if shift is not None and shift.any() else None,
    )
    return Gathered(arguments, grid, shift is not None, y.ndim > 1 and maps is None)


def _pairs(frequencies: Numbers) -> Any:
    k = as_array("frequencies", frequencies)
    if k.ndim == 2 and k.shape[1] == 2 and len(k):
        return k
    if k.ndim == 2 and k.shape[1] == 3:
        remedy = "three dimensions are not supported; if one column is constant, leave it out"
    elif k.ndim == 2 and len(k) == 2:
        remedy = "transpose it"
    elif k.ndim == 1:
        remedy = "for a signal, use `reconstruct`"
    else:
        remedy = "give at least one pair, and reshape a trajectory to (-1, 2)"
    raise InputError(f"`frequencies` has shape {k.shape}, but an image needs (N, 2): {remedy}.")


def _shape(shape: Any) -> tuple[int, int] | None:
    if shape is None:
        return None
    sides = tuple(shape) if np.ndim(shape) == 1 else (shape, shape)
    if len(sides) != 2:
        raise InputError(f"`shape` is {shape}: give the number of pixels along each of the two axes.")
    return whole_number("shape", sides[0], 1), whole_number("shape", sides[1], 1)


def _known_cycles(k: Any, fov: Any, weights: Any) -> Float[np.ndarray, "kept 2"] | None:
    """The frequencies that count, in cycles per field of view. Bad values are left for the status."""
    k, fov, weights = concrete(k), concrete(fov), concrete(weights)
    if k is None or fov is None:
        return None
    cycles = k.astype(float) * (fov if (np.isfinite(fov) & (fov > 0)).all() else 1)
    kept = np.isfinite(cycles).all(axis=1)
    if weights is not None:
        kept &= (weights != 0).reshape(-1, len(k)).any(axis=0)
    kept[kept] = ~strays(cycles[kept], FEW_CYCLES)  # the grid leaves them out, and the status says so
    return cycles[kept] if kept.any() else np.zeros((1, 2))


def _lattice_shift(cycles: Float[np.ndarray, "kept 2"], dtype: Any) -> Float[np.ndarray, " 2"] | None:
    """How far all of the frequencies are from whole numbers, if it is the same for all."""
    unit = float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.inexact) else np.finfo(float).eps
    tolerance, nearest = _ROUNDINGS * unit * abs(cycles).max(), cycles[abs(cycles).sum(axis=1).argmin()]
    shift = nearest - np.round(nearest)
    shift = np.where(abs(shift) <= tolerance, 0, shift)
    return shift if abs(cycles - shift - np.round(cycles - shift)).max() <= tolerance else None


def image_culprits(
    arguments: ImageArguments, status: ArrayLike, sample_axes: int, grid: Grid
) -> dict[Status, str]:
    """For each error in `status`, the first entry that is to blame, as a message's opening."""
    flags = concrete(status)
    if flags is None or not (flags & (Status.ERROR | Status.BEYOND_GRID)).any() or traced(arguments):
        return {}
    k, w, y = (np.asarray(a) for a in (arguments.frequencies, arguments.weights, arguments.samples))
    kept = (w != 0).reshape(-1, len(k)).any(axis=0)
    bad_samples = ~np.isfinite(y) & (w != 0)
    y, bad_samples = (a.reshape(a.shape[-sample_axes:]) for a in (y, bad_samples))
    w = w[0] if w.shape[:-1] == (1,) else w
    maps = np.zeros(0) if arguments.sensitivities is None else np.asarray(arguments.sensitivities)
    return {
        Status.BAD_FREQUENCIES: first_entry("frequencies", k, ~np.isfinite(k) & kept[:, None]),
        Status.BEYOND_GRID: first_entry(
            "frequencies", k, (2 * abs(k * np.asarray(arguments.fov)) > grid.size) & kept[:, None]
        ),
        Status.BAD_SAMPLES: first_entry("samples", y, bad_samples),
        Status.BAD_WEIGHTS: first_entry("weights", w, ~np.isfinite(w) | (w < 0))
        or first_entry("sensitivities", maps, ~np.isfinite(maps)),
    }
