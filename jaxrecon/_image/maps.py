"""The coils' sensitivities, moved from the caller's grid to the working one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._base.numerics import phase_of, power, principal_mix
from .grid import Grid
from .operators.base import Images

Maps = Complex[Array, "channels *own_size"]
_JUMP = 0.2  # the cosine of a step of the phase. Around a pole, one of four is at least a right angle
_STRONG = 0.01  # of the maps' typical power, below which their phase means little


def typical_gain(maps: Images) -> Float[Array, ""]:
    """The root sum of squares of the maps, as a mean over where they are not 0."""
    peak = jax.lax.stop_gradient(abs(maps).max())
    powers = power(maps / peak).sum(axis=0)
    return peak * jnp.sqrt((powers**2).sum() / powers.sum())


def rough_phase(maps: Maps) -> Complex[Array, "1 *own_size"]:
    """A phase that all maps share and that jumps; 1 if there is none.

    Only the product of the maps and the image is measured, so estimated maps take their phase from one coil,
    or from chance. At that coil's null it has a pole, and the image then has the opposite one. Neither could
    be interpolated or smoothed without cancelling, so the work is done with the phase of the smoothest coil.
    """
    maps = jax.lax.stop_gradient(maps / typical_gain(maps))
    rows = maps.reshape(len(maps), -1)
    mixed = (principal_mix(rows @ rows.conj().T)[None] @ rows).reshape(1, *maps.shape[1:])
    phases = jnp.concatenate([jnp.ones_like(mixed), phase_of(mixed), phase_of(maps)])
    links = _links(maps).sum(axis=0, keepdims=True)
    roughness = (abs(links) - (links * _links(phases).conj()).real).sum(axis=1)
    jumps = ((links.real < _JUMP * abs(links)) & (abs(links) > _STRONG)).any()
    return phases[jnp.where(jumps, roughness.argmin(), 0)][None]


def _links(maps: Maps) -> Complex[Array, "channels pairs"]:
    """Each value times the conjugate of the next, along every axis."""
    lines = [jnp.moveaxis(maps, axis, 1) for axis in range(1, maps.ndim)]
    pairs = [line[:, 1:] * line[:, :-1].conj() for line in lines]
    return jnp.concatenate([pair.reshape(len(maps), -1) for pair in pairs], axis=1)


def resampled(maps: Maps, grid: Grid) -> Images:
    """At the working pixels. The maps' own pixels are centred as those of any image are."""
    for axis in range(-len(grid.shape), 0):
        count = maps.shape[axis]
        index, weights = _cubic(grid.centres(axis) * count + count // 2, count)
        near = jnp.moveaxis(maps, axis, -1)[..., index]
        weights = jnp.broadcast_to(weights.astype(maps.real.dtype), near.shape)
        maps = jnp.moveaxis((near * weights).sum(axis=-1), -1, axis)
    return maps


def _cubic(
    places: Float[np.ndarray, " p"], count: int
) -> tuple[Int[np.ndarray, "p 4"], Float[np.ndarray, "p 4"]]:
    """The neighbours of each place among `count` points, and their Lagrange weights."""
    taps = min(count, 4)
    first = np.clip(np.floor(places).astype(int) - (taps - 1) // 2, 0, count - taps)
    others = [[other for other in range(taps) if other != tap] for tap in range(taps)]
    t = (places - first)[:, None]
    weights = [np.prod((t - rest) / (tap - np.array(rest)), axis=1) for tap, rest in enumerate(others)]
    return first[:, None] + np.arange(taps), np.stack(weights, axis=1)
