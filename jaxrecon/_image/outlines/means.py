"""The means over pixels of a polynomial that is cut to a curve.

The curve is taken as a polygon of many short sides, which are split where they cross the pixels' borders.
By Green's theorem, a piece that rises through a row of pixels adds the integral over all of that strip that
lies before it: over a part of its own pixel, and over the whole of each earlier one.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..grid import Grid
from .curves import Curve, orders, trace
from .regions import Box, integrals

Tables = Inexact[Array, "images degree+1 degree+1"]
"""The coefficient of T_a(u)·T_b(v)."""

_SIDES_PER_PIXEL = 32  # across the field of view. No side then crosses two borders along one axis
_LEAST_SIDES = 4096
_RIM = 0.99  # of the box: beyond the curve, and short of where the arc cosine has no derivative


def region_means(curve: Curve, tables: Tables, grid: Grid) -> Inexact[Array, "images n0 n1"]:
    """Over the working pixels. They have the sign of the curve's area."""
    degree, count = tables.shape[-1] - 1, max(_SIDES_PER_PIXEL * max(grid.size), _LEAST_SIDES)
    box = Box.around(curve)
    borders = [_borders(grid, axis).astype(box.half.dtype) for axis in range(2)]
    # A polygon damps each harmonic, and so would lie inside the curve.
    points = _split(trace(curve / np.sinc(orders(curve) / count) ** 2, count), borders)
    middles = (points + jnp.roll(points, -1)) / 2
    row, column = (
        jnp.floor(_in_pixels(x, at)).astype(int) for x, at in zip(_parts(middles), borders, strict=True)
    )

    heights = integrals(box.inside(points)[1], degree)
    rises = jnp.roll(heights, -1, axis=0) - heights
    at_borders = integrals(jnp.clip((borders[0] - box.centre[0]) / box.half[0], -_RIM, _RIM), degree)
    widths = integrals(box.inside(middles)[0], degree) - at_borders[row]

    cells = tuple(len(at) - 1 for at in borders)
    own = jnp.einsum("pa,cab,pb->cp", widths, tables, rises)
    partly = jnp.zeros((len(tables), *cells), own.dtype).at[:, row, column].add(own)
    risen = jnp.zeros((*cells, degree + 1), rises.dtype).at[row, column].add(rises)
    later = jax.lax.cumsum(risen, axis=0, reverse=True) - risen
    wholly = jnp.einsum("ia,cab,ijb->cij", jnp.diff(at_borders, axis=0), tables, later)
    return _wrapped(partly + wholly) * box.half.prod()


def background_means(tables: Tables, grid: Grid) -> Inexact[Array, "images n0 n1"]:
    """Those of a polynomial on the unit square."""
    places = (np.clip(2 * _borders(grid, axis), -1, 1) for axis in range(2))
    down, across = (
        np.diff(integrals(u, tables.shape[-1] - 1), axis=0).astype(tables.real.dtype) for u in places
    )
    return _wrapped(jnp.einsum("ia,cab,jb->cij", down, tables, across)) / 4


def _borders(grid: Grid, axis: int) -> Float[np.ndarray, " n+2"]:
    """With one pixel more: the first again, which may lie across the border of the field of view."""
    return grid.centres(axis)[0] + (np.arange(grid.size[axis] + 2) - 0.5) / grid.size[axis]


def _wrapped(integrals: Inexact[Array, "images n0+1 n1+1"]) -> Inexact[Array, "images n0 n1"]:
    """From integrals over those pixels, to means over the grid's."""
    integrals = integrals[:, :-1].at[:, 0].add(integrals[:, -1])
    integrals = integrals[:, :, :-1].at[:, :, 0].add(integrals[:, :, -1])
    return integrals * integrals[0].size


def _split(corners: Complex[Array, " p"], borders: list[np.ndarray]) -> Complex[Array, " 3*p"]:
    """Each corner, and then where its side crosses a border along each axis, or else its end."""
    ends, shares = jnp.roll(corners, -1), [jnp.zeros_like(corners.real)]
    for start, stop, at in zip(_parts(corners), _parts(ends), borders, strict=True):
        start, stop = _in_pixels(start, at), _in_pixels(stop, at)
        crosses, border = jnp.floor(start) != jnp.floor(stop), jnp.floor(jnp.maximum(start, stop))
        shares.append(jnp.where(crosses, (border - start) / jnp.where(crosses, stop - start, 1), 1))
    shares = jnp.stack([shares[0], jnp.minimum(*shares[1:]), jnp.maximum(*shares[1:])], axis=1)
    return (corners[:, None] + shares * (ends - corners)[:, None]).ravel()


def _parts(z: Complex[Array, " p"]) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    return z.real, z.imag


def _in_pixels(x: Float[Array, " p"], borders: Float[np.ndarray, " n+2"]) -> Float[Array, " p"]:
    return (x - borders[0]) * (len(borders) - 2)
