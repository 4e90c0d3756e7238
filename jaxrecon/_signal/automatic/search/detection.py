"""Candidates for new nodes: the peaks of matched filters on the whitened residual.

The filter for a jump is a concentration factor (Gelb and Tadmor), adapted to the data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...._base import nufft
from ...._base.numerics import power, quick_turn, safe_divide
from ...._base.tracing import stored
from ..band import ROUGH_NUFFT, Band, windows
from .nodes import JUMP, KINK, MASS, Expansion, Nodes, envelope

PER_CELL = 6  # places at which nodes are looked for
# The order and blur of each filter: neighbours overlap by about 0.9, and Gauss-Newton does the rest. Then
# a factor on its gain: a jump that is a little off looks like any of the others, so those must clearly win.
_ORDERS, _BLURS, _HANDICAPS = zip(
    (JUMP, 0, 1.0),
    *[(JUMP, blur, 0.88) for blur in (2, 12, 60)],
    (KINK, 0, 0.85),
    (MASS, 0, 0.5),
    (MASS, 12, 0.58),
    strict=True,
)
_PEAK_REACH = 4  # places on each side that a peak must top: up to its first side lobe
_USUAL_COUNT = 8  # of the candidates in a round. Each lengthens the fit, and most are side lobes or noise
_RANGE = 1 / 30  # of the highest peak's gain. What is lower may be one of its side lobes, and can wait
_WIDEST_PAIR = 16  # places between two jumps that show as one peak


class Detections(NamedTuple):
    """What the filters show."""

    candidates: Nodes  # a pair of jumps, and then single nodes from the best down
    redundancy: Float[Array, ""]  # see `Criterion`
    crowded: Bool[Array, ""]  # the residual is no noise, and it takes many peaks to explain half of it


def detect(
    band: Band,
    expansion: Expansion,
    residual: Complex[Array, "channels n"],
    coloured: Bool[Array, ""],
    grid: int,
    most: int,
) -> Detections:
    """The highest peaks, or all if they are `crowded`."""
    position, dtype = places(band, grid), band.m.dtype
    filters = expansion.rows[jnp.array(_ORDERS), 0] * envelope(jnp.asarray(_BLURS, dtype), band)
    outputs = matched(band, expansion.weights, filters, residual, grid) * (abs(position) < 0.5)[None, None]
    gains, misfit = power(outputs).sum(axis=1), (power(residual) @ expansion.weights).sum()
    heights, index, kind = _peaks(gains * jnp.array(_HANDICAPS, dtype)[:, None], most)

    crowded = coloured & (heights[:_USUAL_COUNT].sum() < misfit / 2) & (heights.sum() > misfit / 2)
    usual = (jnp.arange(len(heights)) < _USUAL_COUNT) & (heights > _RANGE * heights[0])
    wanted = jnp.where(crowded, heights > 0, usual)
    # The vertex of a parabola through each peak's three amplitudes.
    left, middle, right = jnp.sqrt(gains[kind[None], index[None] + jnp.arange(-1, 2)[:, None]])
    offset = jnp.clip(safe_divide(right - left, 2 * (2 * middle - left - right)), -0.5, 0.5)
    singles = Nodes.new(
        position[index] + offset / (PER_CELL * band.m),
        jnp.asarray(_ORDERS)[kind],
        wanted,
        jnp.asarray(_BLURS, dtype)[kind],
    )

    both, together = _best_pair(band, expansion, outputs[0])
    after_one, after_two = (
        jnp.maximum(misfit - gain, ROUGH_NUFFT * misfit) for gain in (middle[0] ** 2, together)
    )
    pair = Nodes.new(position[both], JUMP, after_two < after_one / 2)

    # The outputs for a real signal are real, so their squares add up as their powers do.
    redundancy = 1 + safe_divide(abs((outputs[0] ** 2).sum(axis=1)).sum(), gains[0].sum()) ** 2
    return Detections(jax.tree.map(lambda *parts: jnp.concatenate(parts), pair, singles), redundancy, crowded)


def places(band: Band, grid: int) -> Float[Array, " grid"]:
    """So many, with `PER_CELL` in a cell, around the domain's middle."""
    return (jnp.arange(grid, dtype=band.m.dtype) - grid // 2) / (PER_CELL * band.m)


def matched(
    band: Band,
    weights: Float[Array, " n"],
    filters: Float[Array, "filters n"],
    residual: Complex[Array, "channels n"],
    grid: int,
) -> Complex[Array, "filters channels grid"]:
    """Each filter's normalised correlation with the residual, at each of `places`."""
    filters = safe_divide(filters * weights[None], jnp.sqrt(filters**2 @ weights)[:, None])
    products = (filters[:, None] * residual[None]).astype(np.complex64)
    cycles = band.relative[:, None] / PER_CELL
    return nufft.to_grid(cycles, products, (grid,), ROUGH_NUFFT).astype(residual.dtype)


def _peaks(
    gains: Float[Array, "filters grid"], count: int
) -> tuple[Float[Array, " k"], Int[Array, " k"], Int[Array, " k"]]:
    """The height, place and filter of the highest peaks."""
    best = gains.max(axis=0)
    heights = best * (windows(best, _PEAK_REACH).argmax(axis=1) == _PEAK_REACH)
    # Sorting is slow, so each stretch that can hold only one peak sends its highest place.
    stretches = heights[: len(best) - len(best) % _PEAK_REACH].reshape(-1, _PEAK_REACH)
    # It is quickest in float32, which the gains come from.
    _, stretch = jax.lax.top_k(stretches.max(axis=1).astype(np.float32), min(count, len(stretches)))
    index = _PEAK_REACH * stretch + stretches[stretch].argmax(axis=1)
    return heights[index], index, gains[:, index].argmax(axis=0)


def _best_pair(
    band: Band, expansion: Expansion, outputs: Complex[Array, "channels grid"]
) -> tuple[Int[Array, " 2"], Float[Array, ""]]:
    """The places of the two close jumps that gain most together, and that gain.

    A narrow box has one peak, in its middle, from which no single node leads to its two sides.
    """
    lags = jnp.arange(1, _WIDEST_PAIR + 1, dtype=band.m.dtype) / PER_CELL
    shifts = stored(quick_turn(jnp.outer(band.relative, lags)))
    overlap = ((expansion.weights * expansion.rows[JUMP, 0] ** 2) @ shifts)[None, None]
    here, there = outputs[..., None], windows(outputs, _WIDEST_PAIR)[..., _WIDEST_PAIR + 1 :]
    gains = power(here) + power(there - overlap * here) / (1 - power(overlap) + ROUGH_NUFFT)
    gains = jnp.where((here != 0) & (there != 0), gains, 0).sum(axis=0)
    first = gains.max(axis=1).argmax()
    return jnp.stack([first, first + 1 + gains[first].argmax()]), gains[first].max()
