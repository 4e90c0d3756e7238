"""How densely the samples lie, and so how much of the spectrum each stands for."""

import functools
import itertools
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.axes import flat_index

_PASSES = 10  # of Pipe and Menon's iteration. More change the weights by less than the spline's own blur


def density(
    frequencies: Float[Array, "n d"], weights: Float[Array, " n"], size: tuple[int, ...]
) -> Float[Array, " n"]:
    """The weight in a cell of one cycle around each sample, as a mean under a quadratic spline."""
    nearest = jnp.round(frequencies)
    off = frequencies - nearest
    spline = jnp.stack([(0.5 - off) ** 2 / 2, 0.75 - off**2, (0.5 + off) ** 2 / 2])
    steps = np.array(list(itertools.product(range(3), repeat=len(size))), np.int32)
    index = flat_index(nearest.astype(jnp.int32)[None] + steps[:, None] - 1, size)
    shares = functools.reduce(operator.mul, (spline[step, :, axis] for axis, step in enumerate(steps.T)))
    counts = jnp.zeros(math.prod(size), weights.dtype).at[index].add(shares * weights[None])
    return (counts[index] * shares).sum(axis=0)


def smooth_areas(
    frequencies: Float[Array, "n d"], kept: Float[Array, " n"], size: tuple[int, ...]
) -> Float[Array, " n"]:
    """One over the density, but at most about 1: no sample tells of more than its own cell."""
    return kept * (2 / (1 + density(frequencies, kept, size) ** 4)) ** 0.25


def even_areas(frequencies: Float[Array, "n d"], size: tuple[int, ...]) -> Float[Array, " n"]:
    """The weights, of at most 1, whose density is 1 (Pipe and Menon, 1999)."""

    def divided(_: int, areas: Array) -> Array:
        return jnp.minimum(areas / density(frequencies, areas, size), 1)

    return jax.lax.fori_loop(0, _PASSES, divided, jnp.ones(len(frequencies), frequencies.dtype))
