"""The coils' sensitivities from a fully sampled centre, by ESPIRiT (Uecker et al., 2014).

Smooth maps s make the small patches of all channels' spectra linearly dependent: a patch is a sum of vectors
s(x) exp(-2πi p·x), over the places x. So at each x, s(x) is the vector that lies least outside the patches'
span. ESPIRiT cuts that span off at a threshold. Here it fades, which needs no SVD and so has a derivative.
Nor are the maps cropped to the object, which could cut dim tissue away.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex

from .._base.linalg import solve
from .._base.numerics import phase_of, power, rescaled, safe_divide, turn
from .grid import Grid, Sizes
from .maps import Maps, resampled

PATCH = 5  # frequencies along each side
_FAINT = 3e-5  # of the patches' whole power: the size of a direction that counts half as within their span
_COARSE = 40  # pixels along each side, on which the maps are found. They have a few cycles at most
_SQUARINGS = 10  # of each pixel's matrix, which leave its first eigenvector
_SMOOTHINGS = 40  # of the phase


def whole_patches(known: Bool[Array, "*centre"]) -> Bool[Array, " patches"]:
    """Those in which every frequency is known."""
    return _patches(known[None]).all(axis=0)


def espirit(spectra: Complex[Array, "channels *centre"], known: Bool[Array, "*centre"], shape: Sizes) -> Maps:
    """Maps whose squares add up to 1, from the `known` entries of a lattice."""
    patches = _patches(spectra) * whole_patches(known)[None]
    covariance = patches @ patches.conj().T
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    outside = solve(safe_divide(covariance, _FAINT * covariance.trace().real) + identity, identity, "full").T
    maps = _least_eigenvectors(_at_pixels(outside, len(spectra), tuple(min(n, _COARSE) for n in shape)))
    return _unit(resampled(_with_smooth_phase(maps), Grid.plain(shape)))


def _patches(spectra: Array) -> Array:
    """A row for each channel and place within a patch, and a column for each patch."""
    counts = [n - PATCH + 1 for n in spectra.shape[1:]]
    within = np.indices((PATCH,) * len(counts)).reshape(len(counts), -1, 1)
    corners = np.indices(counts).reshape(len(counts), 1, -1)
    index = np.ravel_multi_index(tuple(within + corners), spectra.shape[1:])
    return spectra.reshape(len(spectra), -1)[:, index].reshape(-1, corners.shape[-1])


def _at_pixels(matrix: Complex[Array, "k k"], channels: int, size: Sizes) -> Complex[Array, "*size c c"]:
    """The quadratic form of s that the matrix is for the vectors s exp(-2πi p·x)."""
    count = len(size)
    form = matrix.reshape((channels, *(PATCH,) * count) * 2)
    for axis, n in enumerate(size):
        lags = np.subtract.outer(np.arange(PATCH), np.arange(PATCH))
        waves = turn(jnp.asarray(np.multiply.outer(lags, (np.arange(n) - n // 2) / n), matrix.real.dtype))
        form = jnp.tensordot(form, waves, ((1, 2 + count - axis), (0, 1)))
    return jnp.moveaxis(form, (0, 1), (-2, -1))


def _least_eigenvectors(forms: Complex[Array, "*size c c"]) -> Maps:
    """With any phase."""

    def over_trace(matrices: Array) -> Array:
        return safe_divide(matrices, jnp.trace(matrices, axis1=-2, axis2=-1).real[..., None, None])

    identity = jnp.broadcast_to(jnp.eye(forms.shape[-1], dtype=forms.dtype), forms.shape)
    projectors = jax.lax.fori_loop(
        0, _SQUARINGS, lambda _, m: over_trace(m @ m), identity - over_trace(forms)
    )
    longest = power(projectors).sum(axis=-2, keepdims=True).argmax(axis=-1, keepdims=True)
    return _unit(jnp.moveaxis(jnp.take_along_axis(projectors, longest, axis=-1)[..., 0], -1, 0))


def _with_smooth_phase(maps: Maps) -> Maps:
    """Each pixel takes the phase that suits its neighbours. That of any one coil would have poles.

    It is handed on from the middle, first along one line and then sideways, and then evened out.
    """
    for axis in range(1, maps.ndim):
        seen = maps[
            (slice(None),) * (axis + 1) + tuple(slice(n // 2, n // 2 + 1) for n in maps.shape[axis + 1 :])
        ]
        link = phase_of((seen * _stepped(seen, axis, 1).conj()).sum(axis=0, keepdims=True))
        angle = jnp.cumsum(jnp.arctan2(link.imag, link.real), axis)
        angle -= jax.lax.index_in_dim(angle, maps.shape[axis] // 2, axis)
        maps *= turn(-angle / (2 * np.pi))

    def evened(_: int, maps: Maps) -> Maps:
        steps = itertools.product(range(1, maps.ndim), (-1, 1))
        around = sum((_stepped(maps, axis, by) for axis, by in steps), maps)
        return maps * phase_of((maps.conj() * around).sum(axis=0, keepdims=True))

    return jax.lax.fori_loop(0, _SMOOTHINGS, evened, maps)


def _stepped(maps: Maps, axis: int, by: int) -> Maps:
    """Moved along an axis. Maps do not repeat, so the last entry stays."""
    return jnp.take(maps, np.arange(maps.shape[axis]) - by, axis, mode="clip")


def _unit(maps: Maps) -> Maps:
    return rescaled(maps, jax.lax.rsqrt(power(maps).sum(axis=0, keepdims=True)))
