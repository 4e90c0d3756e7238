"""Pixels as a scan: their DFT gives the samples. And the one choice of settings that many of them share."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from .._base.axes import centred_lattice
from .._base.compiling import quick_jit
from .._base.settings import replace
from .._base.tracing import pinned
from .._image.arguments import gather_image
from .._image.edge_adaptive import EdgeAdaptive
from .._image.grid import Grid, Sizes
from .._image.method import ImageMethod
from .._image.pattern import Pattern
from .._image.scan import Scan
from .._image.scanner import Scanner
from .._methods.auto import Auto
from .image import for_tracing, soonest

_ROUNDS_FOR_MEANS = 6  # more sharpen the edges within a pixel, which hardly changes the mean over it
_EASY = 0  # as work for `soonest`: it is done long before it could be compiled


class Choice(NamedTuple):
    """A fixed method; the noise, if `Auto` chose it; and what is wrong with the method that was given."""

    method: ImageMethod
    noise: Float[Array, ""] | None
    status: Int[ArrayLike, ""]


def scanner_of(
    measured: Bool[ArrayLike, "*size"], shape: Sizes, fov: Sequence[float], dtype: Any, real: bool
) -> Scanner:
    """For pixels of this type, whose DFT is `measured` here. It has frequency 0 in the middle."""
    weights: Any = measured
    frequencies = (centred_lattice(weights.shape) / np.array(fov)).astype(np.finfo(dtype).dtype)
    samples = np.zeros(weights.size, np.result_type(dtype, np.complex64))
    arguments, grid, _, _ = gather_image(frequencies, samples, shape, fov, weights.ravel(), None, None)
    call = arguments.frequencies, arguments.weights, arguments.fov, grid, real
    return soonest(_scanner, _EASY, *call)(*call)


@quick_jit("real", hasty=False)
@pinned
def _scanner(frequencies: Array, weights: Array, fov: Array, grid: Grid, real: bool) -> Scanner:
    return Scanner(Pattern(frequencies, weights, fov, grid), True, None, None, real)


def scan_of(scanner: Scanner, pixels: Inexact[Array, "channels *size"]) -> Scan:
    """The samples that these pixels are the plain image of."""
    axes = range(1, pixels.ndim)
    spectra = jnp.fft.fftshift(jnp.fft.fftn(jnp.fft.ifftshift(pixels, axes), axes=axes, norm="forward"), axes)
    return Scan(scanner, spectra.reshape(len(pixels), -1) * scanner.pattern.fov.prod())


def choice(scanner: Scanner, pixels: Inexact[ArrayLike, "channels *size"], method: ImageMethod) -> Choice:
    """What `method` comes to for these pixels."""
    if not isinstance(method, Auto):
        return Choice(method, None, 0)
    grid, given = scanner.pattern.grid, for_tracing(method, scanner.gain.dtype)
    call = scanner, pixels, given, grid.shape == np.shape(pixels)[1:]
    # A volume is tried on a small block.
    return soonest(_choice, math.prod(grid.trial) if len(grid.size) == 2 else _EASY, *call)(*call)


@quick_jit("for_means", hasty=False)
@pinned
def _choice(
    scanner: Scanner, pixels: Inexact[Array, "channels *size"], method: Auto, for_means: bool
) -> Choice:
    chosen: EdgeAdaptive
    chosen, noise = method.chosen_for(scan_of(scanner, pixels))
    return Choice(
        replace(chosen, rounds=_ROUNDS_FOR_MEANS) if for_means else chosen, noise, method.validity()
    )
