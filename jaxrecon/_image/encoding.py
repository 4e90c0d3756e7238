"""`Encoding`: the operators as the caller sees them, in the caller's units and with batches."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._base.arrays import Numbers, as_array, as_samples, first_entry, precision, whole_number
from .._base.compiling import BatchAxes, QuickJit, quick_jit
from .._base.errors import InputError, ReconstructionWarning
from .._base.numerics import rescaled
from .._base.tracing import concrete, pinned, traced
from .arguments import as_points, as_shape, per_axis
from .grid import Grid, Sizes
from .maps import resampled
from .operators.base import Operator
from .operators.composed import Shifted, ThroughCoils
from .operators.density import even_areas
from .operators.lattice import OnLattice, lattice_shift
from .operators.nonuniform import OffLattice, usual_tolerance
from .operators.span import Span
from .solving.implicit import solve_implicitly

_T = TypeVar("_T")
_TOLERANCES = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-12}  # the finest that can be asked for
_COARSEST = 0.1
_UNSOLVED = 1e-3  # the relative residual of the normal equations from which `solve` warns


class Encoding(eqx.Module):
    """The linear map A from pixels to samples: A(pixels)[j] = Σ pixels·exp(-2πi frequencies[j]·x)·area.

    The sum runs over the pixels' centres x, and `area` is one pixel's. Axes in front of those named below
    are a batch, and broadcast. It works in the precision of `frequencies` and `sensitivities`.

    It is a plan: what `normal` needs is worked out once, here. To differentiate or to train `frequencies`,
    `sensitivities` or `weights`, build it from them inside the loss, and do not update its leaves.

    Args:
        frequencies: shape (N, 2) or (N, 3), in cycles per unit of x. Column i belongs to axis i.
        shape: of the pixels. Pixel p of n is centred at (p - n // 2)·fov/n.
        fov: the sides of the field of view: one number, or one for each axis.
        sensitivities: shape (channels, *shape), or on any other grid over the same field of view. The
            samples then have the shape (channels, N).
        weights: of the samples in `normal` and `solve`: shape (N,) or (channels, N). "density" makes up for
            the density of the pattern, so that `normal` is about 1 within the band.
        tolerance: the error of A, `adjoint` and `normal`, relative to their rms on random input. By default
            1e-9 in float64 and 1e-6 in float32, where rounding adds about 1e-7 times the number of
            pixels along a side. Frequencies that are known to form a lattice need no NUFFT, and are exact.

    Attributes:
        shape: of the pixels.
        weights: as given, or as worked out.

    >>> from jaxrecon import sampling
    >>> A = Encoding(sampling.cartesian(4), 8)
    >>> pixels = np.arange(64.0).reshape(8, 8)
    >>> bool(np.allclose(A.solve(A(pixels)), pixels, atol=1e-3))
    True
    """

    shape: Sizes = eqx.field(static=True)
    weights: Float[Array, "*#batch n"]
    _operator: Operator  # for pixels of area 1, and weights of at most 1. Squares of the two might overflow
    _area: Float[Array, ""]
    _heaviest: Float[Array, ""]  # of the weights
    _batch: Sizes = eqx.field(static=True)  # of the maps and the weights
    _channels: Sizes = eqx.field(static=True)  # () without maps
    _tolerance: float = eqx.field(static=True)

    def __init__(
        self,
        frequencies: Numbers,
        shape: int | Sequence[int],
        *,
        fov: Numbers = 1.0,
        sensitivities: Numbers | None = None,
        weights: Numbers | Literal["density"] | None = None,
        tolerance: float | None = None,
    ):
        k = as_points(frequencies)
        self.shape, sides = as_shape(shape, k.shape[1]), per_axis("fov", fov, k.shape[1])
        maps = None if sensitivities is None else _as_maps(sensitivities, self.shape)
        given = _as_weights(weights, len(k))
        _check("frequencies", k, np.isfinite, "finite")
        _check("fov", sides, lambda v: np.isfinite(v) & (v > 0), "finite and above 0")

        self._channels = () if maps is None else (maps.shape[-len(self.shape) - 1],)
        leading = () if maps is None else maps.shape[: -len(self.shape)]
        leading = _broadcast("weights", () if given is None else given.shape[:-1], leading, "`sensitivities`")
        if leading[len(leading) - len(self._channels) :] != self._channels:
            raise InputError(
                f"`weights` are for {leading[-1]} channels, but there is one map: give one for each."
            )
        self._batch = leading[: len(leading) - len(self._channels)]

        real = precision(k, maps)
        self._tolerance = _as_tolerance(tolerance, real)
        shift, on_lattice = None, False
        if not traced((k, sides)):
            cycles = np.asarray(k, float) * np.asarray(sides, float)
            shift, on_lattice = lattice_shift(cycles, np.ones(len(k), bool), k.dtype)
        self._operator, self.weights, self._area, self._heaviest = _build(
            k.astype(real),
            sides.astype(real),
            None if given is None else given.astype(real),
            shift.astype(real) if shift is not None and on_lattice and shift.any() else None,
            self.shape,
            bool(on_lattice),
            maps is not None,
            self._tolerance,
        )
        if maps is not None:
            maps = jnp.asarray(maps, np.result_type(real, np.complex64))
            on_pixels = maps if maps.shape[-len(self.shape) :] == self.shape else _resampled(maps, self.shape)
            self._operator = ThroughCoils(self._operator, on_pixels)

    def __call__(self, pixels: Numbers) -> Complex[Array, "... n"]:
        """The samples of `pixels`."""
        return _forward(self, self._as_pixels("pixels", pixels))

    def adjoint(self, samples: Numbers) -> Complex[Array, "..."]:
        """Aᴴ samples, with no weights: vdot(A(x), y) is vdot(x, A.adjoint(y))."""
        return _adjoint(self, self._as_samples(samples))

    def normal(self, pixels: Numbers) -> Complex[Array, "..."]:
        """`adjoint(weights * A(pixels))`, by FFTs alone."""
        return _normal(self, self._as_pixels("pixels", pixels))

    def solve(
        self,
        samples: Numbers,
        near: Numbers = 0.0,
        strength: Numbers = 0.0,
        *,
        steps: int = 500,
        throw: bool = True,
    ) -> Complex[Array, "..."]:
        """The pixels x that minimise Σ weights·|A(x) - samples|² + strength·Σ |x - near|².

        Of several such, it is the one nearest to `near`. What `normal` weakens by a factor near `tolerance`
        counts as not measured, so keep the range of the weights and of the maps' squares well within that.
        Off a lattice or with maps, give a `strength`: least squares alone amplifies the noise. Derivatives
        are those of the exact minimiser, which must be well determined. Their memory does not grow with
        `steps`.

        Args:
            samples: those of weight 0 may be NaN.
            near: pixels, or one number.
            strength: one number, or one for each image of the batch. It adds to `normal`, so with
                weights="density" a strength of 1 gives `near` and the samples an equal say.
            steps: the most to take. They stop sooner, at the operator's tolerance.
            throw: raise on bad values, and warn if the steps run out, unless under `jit` or `vmap`.
        """
        y, pull = self._as_samples(samples), as_array("strength", strength)
        start = as_array("near", near, complex_ok=True)
        start = self._as_pixels("near", start if start.ndim else jnp.broadcast_to(start, self.shape))
        batch = np.broadcast_shapes(y.shape[: -1 - len(self._channels)], self._batch)
        batch = _broadcast("near", start.shape[: -len(self.shape)], batch, "`samples`")
        _broadcast("strength", pull.shape, batch, "`samples`")
        if throw:
            weights = concrete(self.weights)
            _check("samples", y, lambda v: np.isfinite(v) | (weights is None or weights == 0), "finite")
            _check("near", start, np.isfinite, "finite")
            _check("strength", pull, lambda v: np.isfinite(v) & (v >= 0), "finite, and not negative")
        pixels, left = _solve(
            self, y, start, pull.astype(self.weights.dtype), whole_number("steps", steps, 1)
        )
        if throw and (known := concrete(left)) is not None and not known.max() <= _UNSOLVED:
            warnings.warn(
                f"`solve` stopped with {known.max():.1g} of its residual left: raise `steps` or `strength`. "
                'Uneven patterns are solved sooner with weights="density".',
                ReconstructionWarning,
                stacklevel=2,
            )
        return pixels

    def _as_pixels(self, name: str, pixels: Numbers) -> Any:
        array = as_array(name, pixels, complex_ok=True)
        if array.shape[-len(self.shape) :] != self.shape or 0 in array.shape:
            raise InputError(
                f"`{name}` has shape {array.shape}: give images whose last axes are {self.shape}."
            )
        _broadcast(name, array.shape[: -len(self.shape)], self._batch, "the Encoding")
        return array.astype(np.result_type(self.weights.dtype, np.complex64))

    def _as_samples(self, samples: Numbers) -> Any:
        array = as_samples(samples, self.weights.shape[-1])
        if self._channels and array.shape[-2:-1] != self._channels:
            raise InputError(
                f"`samples` has shape {array.shape}: give a row for each of the {self._channels[0]} channels."
            )
        _broadcast("samples", array.shape[: -1 - len(self._channels)], self._batch, "the Encoding")
        return array.astype(np.result_type(self.weights.dtype, np.complex64))


def _as_maps(sensitivities: Numbers, shape: Sizes) -> Any:
    maps = as_array("sensitivities", sensitivities, complex_ok=True)
    # On another grid, channels that come last would pass for an axis of the image.
    channels_last = maps.shape[: len(shape)] == shape != maps.shape[-len(shape) :]
    if maps.ndim <= len(shape) or 0 in maps.shape or channels_last:
        raise InputError(
            f"`sensitivities` has shape {maps.shape}: give (channels, {', '.join(map(str, shape))}). "
            "BART has the channels last."
        )
    _check("sensitivities", maps, np.isfinite, "finite")
    return maps


def _as_weights(weights: Any, count: int) -> Any:
    """None stands for the density's."""
    if isinstance(weights, str):
        if weights != "density":
            raise InputError(f'`weights` is {weights!r}: give "density", or a number for each frequency.')
        return None
    array = np.ones(count) if weights is None else as_array("weights", weights)
    if array.shape[-1:] != (count,) or 0 in array.shape:
        raise InputError(f"`weights` has shape {array.shape}: give one for each of the {count} frequencies.")
    _check(
        "weights", array, lambda v: np.isfinite(v) & (v >= 0) & v.any(), "finite, not negative, and not all 0"
    )
    return array


def _as_tolerance(tolerance: Any, real: np.dtype) -> float:
    if tolerance is None:
        return usual_tolerance(real)
    if not isinstance(tolerance, float | np.floating) or not _TOLERANCES[real] <= tolerance <= _COARSEST:
        raise InputError(
            f"`tolerance` is {tolerance!r}: in {real}, give one from {_TOLERANCES[real]} to {_COARSEST}."
        )
    return float(tolerance)


def _check(name: str, array: Any, is_good: Callable[[np.ndarray], Any], demand: str) -> None:
    """Raise if the values are known, and one is bad."""
    known = concrete(array)
    if known is not None and not (good := is_good(known)).all():
        entry = first_entry(name, known, ~good) if known.ndim else f"{name} is {known}. "
        raise InputError(f"{entry}`{name}` must be {demand}.")


def _broadcast(name: str, batch: Sizes, other: Sizes, owner: str) -> Sizes:
    try:
        return np.broadcast_shapes(batch, other)
    except ValueError:
        raise InputError(
            f"`{name}` has {batch} in front, and {owner} {other}: give one batch for both."
        ) from None


def _compiled(
    *static: str, batch_axes: BatchAxes | None = None
) -> Callable[[Callable[..., _T]], QuickJit[_T]]:
    """`jit`, with batches that broadcast whatever rule the caller has set."""

    def decorate(function: Callable[..., _T]) -> QuickJit[_T]:
        @functools.wraps(function)
        def broadcasting(*arguments: Any) -> _T:
            with jax.numpy_rank_promotion("allow"):
                return function(*arguments)

        return quick_jit(*static, hasty=False, batch_axes=batch_axes)(pinned(broadcasting))

    return decorate


def _axes_of(*kinds: str) -> BatchAxes:
    """The batch axes of an encoding, and of further arguments that are "pixels", "samples" or "numbers"."""

    def batch_axes(encoding: Encoding, *_: Any) -> tuple[Any, ...]:
        image, row = -len(encoding.shape), -1 - len(encoding._channels)

        def of_leaf(path: tuple[Any, ...], _: Any) -> slice:
            # In the operator a batch comes before the channels, and in its kernel after an axis of lattices.
            name = path[-1].name
            return np.s_[:row] if name == "weights" else np.s_[int(name == "kernel") : image - 1]

        others = {"pixels": np.s_[:image], "samples": np.s_[:row], "numbers": np.s_[:]}
        return jax.tree.map_with_path(of_leaf, encoding), *(others[kind] for kind in kinds)

    return batch_axes


@_compiled("shape", "on_lattice", "has_channels", "tolerance")
def _build(
    frequencies: Float[Array, "n d"],
    fov: Float[Array, " d"],
    weights: Float[Array, "*#batch n"] | None,
    shift: Float[Array, " d"] | None,
    shape: Sizes,
    on_lattice: bool,
    has_channels: bool,
    tolerance: float,
) -> tuple[Operator, Float[Array, "*#batch n"], Float[Array, ""], Float[Array, ""]]:
    cycles, area = frequencies * fov, fov.prod() / math.prod(shape)
    weights = even_areas(cycles, shape) / area / fov.prod() if weights is None else weights
    response, heaviest = jnp.ones((1, len(cycles)), cycles.dtype) + 0j, jax.lax.stop_gradient(weights.max())
    per_channel = (jnp.atleast_2d(weights) if has_channels else weights[..., None, :]) / heaviest
    operator: Operator
    if on_lattice:
        operator = OnLattice(cycles if shift is None else cycles - shift, shape, response, per_channel)
        operator = operator if shift is None else Shifted(operator, shift, shape)
    else:
        spans = tuple(Span.plain(n, cycles.dtype) for n in shape)
        operator = OffLattice(cycles, spans, response, per_channel, tolerance)
    return operator, weights, area, heaviest


@_compiled("shape", batch_axes=lambda _, shape: (np.s_[: -len(shape) - 1],))
def _resampled(maps: Complex[Array, "..."], shape: Sizes) -> Complex[Array, "..."]:
    return resampled(maps, Grid.plain(shape))


class _Plain(NamedTuple):
    """The operator's own maps. Its images and samples all have an axis of channels, which these lack."""

    encoding: Encoding

    def forward(self, pixels: Array) -> Array:
        samples = self.encoding._operator.forward(jnp.expand_dims(pixels, self._axis))
        return samples if self.encoding._channels else samples.squeeze(-2)

    def adjoint(self, samples: Array) -> Array:
        samples = samples if self.encoding._channels else samples[..., None, :]
        return self.encoding._operator.adjoint(samples).squeeze(self._axis)

    def normal(self, pixels: Array) -> Array:
        return self.encoding._operator.normal(jnp.expand_dims(pixels, self._axis)).squeeze(self._axis)

    @property
    def _axis(self) -> int:
        return -len(self.encoding.shape) - 1


@_compiled(batch_axes=_axes_of("pixels"))
def _forward(encoding: Encoding, pixels: Array) -> Array:
    return rescaled(_Plain(encoding).forward(pixels), encoding._area)


@_compiled(batch_axes=_axes_of("samples"))
def _adjoint(encoding: Encoding, samples: Array) -> Array:
    return rescaled(_Plain(encoding).adjoint(samples), encoding._area)


@_compiled(batch_axes=_axes_of("pixels"))
def _normal(encoding: Encoding, pixels: Array) -> Array:
    return rescaled(_Plain(encoding).normal(pixels), encoding._area * encoding._heaviest * encoding._area)


@_compiled("steps", batch_axes=_axes_of("samples", "pixels", "numbers"))
def _solve(encoding: Encoding, samples: Array, near: Array, strength: Any, steps: int) -> tuple[Array, Array]:
    """The pixels, and the relative residual. It solves for the change from `near`."""
    plain, dimensions, area = _Plain(encoding), len(encoding.shape), encoding._area
    samples = jnp.where((encoding.weights > 0) | jnp.isfinite(samples), samples, 0)
    lacking = rescaled(samples, 1 / area) - plain.forward(near)
    right = plain.adjoint(encoding.weights / encoding._heaviest * lacking)
    gain = jnp.maximum(area * encoding._heaviest * area, jnp.finfo(area.dtype).tiny)
    strength = jnp.where(strength < 0, jnp.nan, strength / gain).reshape(*strength.shape, *[1] * dimensions)
    change, left = solve_implicitly(
        lambda pixels: plain.normal(pixels) + rescaled(pixels, strength),
        jnp.broadcast_to(right, np.broadcast_shapes(right.shape, strength.shape)),
        dimensions,
        encoding._tolerance,
        steps,
    )
    return near + change, jnp.where(jnp.isfinite(change).all(), left, jnp.nan)
