"""`find_outlines`: the closed curves along which an image jumps."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._base.arrays import Numbers
from .._base.compiling import quick_jit
from .._base.errors import InputError
from .._base.status import Status, report
from .._base.tracing import at_top_level, pinned, traced
from .._image.arguments import ImageArguments, gather_image, image_culprits
from .._image.diagnosis import MESSAGES, pattern_doubts
from .._image.edge_adaptive import EdgeAdaptive
from .._image.grid import Grid
from .._image.known import check_scan
from .._image.noise import fine_detail
from .._image.operators.base import Samples
from .._image.outlines.curves import Curve, Points, area, centroid, harmonics_of, through, trace
from .._image.outlines.given import POINTS, Outlines, as_curves, check_curves
from .._image.outlines.search import Search, Soft
from .._image.outlines.segments import slopes_of
from .._image.pattern import RIM, Pattern
from .._image.scan import Scan
from .._image.scanner import Scanner
from .._methods.auto import Auto

_MOST_CHANNELS = 3  # mixes of the coils, which between them see every edge


def find_outlines(
    frequencies: Numbers,
    samples: Numbers,
    *,
    guess: Outlines | Sequence[Numbers] | None = None,
    fov: Numbers = 1.0,
    real: bool = False,
    weights: Numbers | None = None,
    sensitivities: Numbers | None = None,
    throw: bool = True,
) -> Outlines:
    """Find the smooth closed curves along which an image jumps, far within a pixel, and their areas.

    Give the result to `reconstruct_image` as `edges`. A curve stays only if the samples bear it out, so
    there may be none. It is meant for about 64² samples, works in float64, and does not run under `jit`.

    Args:
        frequencies: shape (N, 2), in cycles per unit of x.
        samples: shape (N,) or (channels, N). Channels share their outlines.
        guess: a list of (P, 2) points roughly round each outline. The result then has just those, in their
            order. One that has no edge near it stays as it is, and `status` has `EDGE_NOT_FOUND`. By default
            up to 16 are sought, and the largest comes first.
        fov, real, weights, sensitivities: as for `reconstruct_image`.
        throw: raise on an error in `status`, and warn on its other bits.

    >>> from jaxrecon import examples, sampling
    >>> k = sampling.cartesian(8)
    >>> disc = examples.Ellipse((0.1, 0.0), (0.25, 0.25))
    >>> round(float(find_outlines(k, disc.samples(k)).areas[0] / np.pi), 6)
    0.0625
    """
    if traced(given := (frequencies, samples, fov, weights, sensitivities, guess)) or not at_top_level():
        raise InputError("`find_outlines` does not run under `jit`, `vmap` or `grad`: call it beforehand.")
    if np.ndim(samples) > 2:
        raise InputError(f"`samples` has shape {np.shape(samples)}: give one image's, (N,) or (channels, N).")
    frequencies, samples, fov, weights, sensitivities, guess = jax.device_get(given)
    with jax.enable_x64(True), jax.set_mesh(None):
        gathered = gather_image(frequencies, samples, None, fov, weights, sensitivities, None)
        check_scan("`find_outlines`", gathered)
        checked, grid, on_lattice, _ = gathered
        arguments: Any = jax.tree.map(lambda a: np.asarray(a, np.result_type(a.dtype, float)), checked)
        scan, status = _scan.interpreted(arguments, grid, on_lattice, bool(real))
        status, curves = int(status), []
        if not status & Status.ERROR:
            guesses = None if guess is None else as_curves("guess", guess, arguments.fov)
            check_curves("guess", guesses or [], may_cross=True)
            curves, sound = _search(scan).curves(None if guesses is None else [*map(_as_curve, guesses)])
            status |= 0 if sound else Status.EDGE_NOT_FOUND.value
    if throw:
        report(status, image_culprits(arguments, status, np.ndim(samples), grid), MESSAGES, "images")

    def in_units(z: Any) -> np.ndarray:
        return np.stack([np.real(z), np.imag(z)], axis=-1) * arguments.fov

    return Outlines(
        [in_units(trace(curve, POINTS)) for curve in curves],
        np.array([area(curve) for curve in curves]) * math.prod(arguments.fov),
        in_units([centroid(curve) for curve in curves]),
        np.asarray(status, np.int32),
    )


def _as_curve(points: Points) -> Curve:
    curve = harmonics_of(trace(through(points)), POINTS // 2 - 1)
    return curve if area(curve) > 0 else curve[::-1]


def _search(scan: Scan) -> Search:
    scan, method = _prepared.interpreted(scan, _mixes(jax.device_get(scan)))

    def soft(explained: Samples, kept: Bool[np.ndarray, " n"]) -> Soft:
        return jax.device_get(_soft.interpreted(scan, method, explained, kept))

    return Search(jax.device_get(scan), soft)


def _mixes(scan: Scan) -> np.ndarray:
    """The strongest, of channels that have no maps."""
    if scan.scanner.combines or len(scan.samples) <= _MOST_CHANNELS or len(scan.pattern.trust) > 1:
        return np.eye(len(scan.samples))
    covariance = (scan.samples * scan.pattern.weights) @ scan.samples.conj().T
    return (
        np.linalg.eigh(covariance.real if scan.scanner.real else covariance)[1][:, -_MOST_CHANNELS:].conj().T
    )


@quick_jit("on_lattice", "real")
@pinned
def _scan(arguments: ImageArguments, grid: Grid, on_lattice: bool, real: bool) -> tuple[Scan, Int[Array, ""]]:
    frequencies, fov, weights, samples, sensitivities, shift = jax.tree.map(jnp.asarray, arguments)
    scanner = Scanner(Pattern(frequencies, weights, fov, grid), on_lattice, shift, sensitivities, real)
    scan = Scan(scanner, samples)
    return scan, scan.status | pattern_doubts(scanner, len(samples))


@quick_jit()
@pinned
def _prepared(scan: Scan, mixes: Array) -> tuple[Scan, EdgeAdaptive]:
    """With fewer channels; and the method that makes the soft images."""
    scan = Scan(scan.scanner, mixes @ scan.samples)
    return scan, Auto(denoise=1).chosen_for(scan)[0]


@quick_jit()
@pinned
def _soft(scan: Scan, method: EdgeAdaptive, explained: Samples, kept: Bool[Array, " n"]) -> Soft:
    part = scan.on(scan.pattern.grid, kept)
    rest = part.without(explained / part.size)
    images = part.size * rest.size * method.picture(rest).images
    missed = fine_detail(scan, scan.misfit(images) - explained, RIM)[0]
    return Soft(slopes_of(images, scan.pattern.pixel), missed)
