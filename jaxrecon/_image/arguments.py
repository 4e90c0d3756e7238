"""The caller's arguments for an image, as arrays of one precision and of the right shapes."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from .._base.arrays import Numbers, as_array, as_samples, first_entry, precision, whole_number
from .._base.errors import InputError
from .._base.sharding import SHARED
from .._base.status import Status
from .._base.strays import FEW_CYCLES, strays
from .._base.tracing import concrete, traced
from .grid import Basis, Grid, Sizes
from .operators.lattice import lattice_shift
from .pattern import short_sides

_MOST_PIXELS = 1 << 28  # of the working grid, over all channels


class ImageArguments(NamedTuple):
    """Everything in the caller's units, with an axis for the channels."""

    frequencies: Float[ArrayLike, "n d"]
    fov: Float[ArrayLike, " d"]
    weights: Float[ArrayLike, "*#batch #channels n"]
    samples: Complex[ArrayLike, "*batch channels n"]
    sensitivities: Complex[ArrayLike, "channels *own_size"] | None
    shift: Float[ArrayLike, " d"] | None  # of the lattice, if there may be one that does not pass through 0

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape in front of the channels."""
        return np.shape(self.samples)[:-2]


_IMAGES: Any = np.s_[:-2]
BATCH_AXES = ImageArguments(
    SHARED, SHARED, weights=_IMAGES, samples=_IMAGES, sensitivities=SHARED, shift=SHARED
)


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
    band: Numbers | None,
) -> Gathered:
    """Check the shapes, and choose the working grid."""
    k = as_points(frequencies)
    dimensions = k.shape[1]
    y, sides = as_samples(samples, len(k)), per_axis("fov", fov, dimensions)
    w = np.ones(len(k)) if weights is None else as_array("weights", weights)
    if w.shape not in (y.shape[-1:], y.shape[-2:], y.shape):
        raise InputError(
            f"`weights` has shape {w.shape}: give one per frequency, {(len(k),)}, or one per sample."
        )
    channels = y.shape[-2] if y.ndim > 1 else 1
    maps = None if maps is None else as_array("sensitivities", maps, complex_ok=True)
    if maps is not None and (maps.ndim != 1 + dimensions or len(maps) != channels or 0 in maps.shape):
        raise InputError(
            f"`sensitivities` has shape {maps.shape}, and `samples` {y.shape}: give a map for each of the "
            f"{channels} channels, with {dimensions} axes after theirs. BART has the channels last."
        )

    cycles = _known_cycles(k, sides, w)
    if (
        dimensions == 3
        and cycles is not None
        and len(cycles) > 1
        and (flat := np.ptp(cycles, axis=0) == 0).any()
    ):
        raise InputError(
            f"Column {flat.argmax()} of `frequencies` is constant, so they span no three dimensions: for a "
            "slice, leave that column out."
        )
    grid = _grid(None if shape is None else as_shape(shape, dimensions), cycles, band, sides, len(k))
    if cycles is not None and not traced(w) and w.ndim < 3:  # else each image may have a band of its own
        grid = dataclasses.replace(grid, two_sided=bool(np.isinf(short_sides(cycles)).all()))
    if channels * math.prod(grid.size) > _MOST_PIXELS:
        raise InputError(f"{channels} channels of {grid.size} pixels are too many: check `shape` and `fov`.")
    shift, on_lattice = _lattice(k, sides, w, cycles)

    real = precision(k, y)
    complex_ = np.result_type(real, np.complex64)
    arguments = ImageArguments(
        k.astype(real),
        sides.astype(real),
        w.astype(real)[None] if w.ndim == 1 else w.astype(real),
        y.astype(complex_)[None] if y.ndim == 1 else y.astype(complex_),
        None if maps is None else maps.astype(complex_),
        None if shift is None else shift.astype(real),
    )
    return Gathered(arguments, grid, on_lattice, y.ndim > 1 and maps is None)


def as_points(frequencies: Numbers) -> Any:
    """`frequencies`, if they are those of an image or a volume."""
    k = as_array("frequencies", frequencies)
    if k.ndim == 2 and k.shape[1] in (2, 3) and len(k):
        return k
    if k.ndim == 2 and len(k) in (2, 3):
        remedy = "transpose it"
    elif k.ndim == 1:
        remedy = "for a signal, use `reconstruct`"
    else:
        remedy = "give at least one row, and reshape a trajectory so that each sample has a row"
    raise InputError(
        f"`frequencies` has shape {k.shape}, but an image needs (N, 2), and a volume (N, 3): {remedy}."
    )


def as_shape(shape: Any, dimensions: int) -> Sizes:
    """The number of pixels along each axis."""
    sides = tuple(shape) if np.ndim(shape) == 1 else (shape,) * dimensions
    if len(sides) != dimensions:
        axes = "two" if dimensions == 2 else "three"
        raise InputError(f"`shape` is {shape}: give the number of pixels along each of the {axes} axes.")
    return tuple(whole_number("shape", side, 1) for side in sides)


def per_axis(name: str, value: Numbers, dimensions: int) -> Any:
    """One number for each axis, from that or from one for all."""
    array = as_array(name, value)
    if array.shape not in ((), (dimensions,)):
        raise InputError(f"`{name}` has shape {array.shape}: give one number, or one for each axis.")
    array = array if traced(array) else np.asarray(array)  # inside `jit`, JAX would hide a constant's value
    return array.reshape(-1).repeat(dimensions // array.size)


def _grid(
    shape: Sizes | None, cycles: Float[np.ndarray, "kept d"] | None, band: Any, fov: Any, samples: int
) -> Grid:
    if band is not None:
        highest, sides = concrete(per_axis("band", band, len(fov))), concrete(fov)
        if highest is None or sides is None:
            raise InputError(
                "`band` and `fov` set the size of the grid: give them as constants, not under `jit`."
            )
        if not (np.isfinite(highest) & (highest > 0)).all():
            raise InputError(f"`band` is {band}: give the largest |frequency| on each axis, above 0.")
        return Grid.of(shape, 2 * highest * _if_sound(sides), samples, Basis.STATED)
    if cycles is not None:
        return Grid.of(shape, 2 * abs(cycles).max(axis=0), samples, Basis.SEEN)
    if shape is None:
        raise InputError(
            "Under `jit` or `vmap`, `frequencies` and `fov` do not show the band: give `shape` or `band`."
        )
    return Grid.guessed(shape, samples)


def _if_sound(fov: Float[np.ndarray, " d"]) -> Any:
    """Bad values are left for the status."""
    return fov if (np.isfinite(fov) & (fov > 0)).all() else 1


def _known_cycles(k: Any, fov: Any, weights: Any) -> Float[np.ndarray, "kept d"] | None:
    """The frequencies that count, in cycles per field of view."""
    k, fov, weights = concrete(k), concrete(fov), concrete(weights)
    if k is None or fov is None:
        return None
    cycles = k.astype(float) * _if_sound(fov)
    kept = np.isfinite(cycles).all(axis=1)
    if weights is not None:
        kept &= (weights != 0).reshape(-1, len(k)).any(axis=0)
    kept[kept] = ~strays(cycles[kept], FEW_CYCLES)  # the grid leaves them out, and the status says so
    return cycles[kept] if kept.any() else np.zeros((1, k.shape[1]))


def _lattice(k: Any, fov: Any, weights: Any, cycles: Float[np.ndarray, "kept d"] | None) -> tuple[Any, bool]:
    """The shift, if there may be one, and whether the frequencies are known to form a lattice."""
    if cycles is not None and not traced((k, fov)):
        shift, on_lattice = lattice_shift(cycles, np.ones(len(cycles), bool), k.dtype)
        return shift if on_lattice and shift.any() else None, bool(on_lattice)
    # They may leave it when they are trained, so the NUFFT serves. With the same shift it gives the same.
    traced_cycles = jax.lax.stop_gradient(jnp.asarray(k, float) * jnp.asarray(fov, float)[None])
    kept = jnp.isfinite(traced_cycles).all(axis=1) & (weights != 0).reshape(-1, len(k)).any(axis=0)
    shift, on_lattice = lattice_shift(traced_cycles, kept, k.dtype)
    return jnp.where(on_lattice, shift, 0), False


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
