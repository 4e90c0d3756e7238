"""Where a new node would gain most: matched filters on the weighted residual.

The filter for a jump is a concentration factor (Gelb and Tadmor), adapted to the data.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._base import nufft
from ..._base.numerics import power, safe_divide
from .band import PAIR_LAGS, PER_CELL, Band, around
from .nodes import JUMP, KINK, MASS, Nodes, Terms, envelope
from .sizes import SearchSize
from .weighting import FEW

FEWEST_BIRTHS = 6.0  # candidates in a round, once few of the last ones stayed: most are echoes
_TOLERANCE = 1e-3
# The lead and blur of each filter: neighbours overlap by about 0.9, and Gauss-Newton does the rest. Then
# a factor on its gain: a jump that is a little off looks like any of the others, so those must clearly win.
_LEADS, _BLURS, _HANDICAPS = zip(
    (JUMP, 0, 1.0),
    *[(JUMP, blur, 0.88) for blur in (2, 12, 60)],
    (KINK, 0, 0.85),
    (MASS, 0, 0.5),
    *[(MASS, blur, 0.58) for blur in (2, 12)],
    strict=True,
)
_PEAK_REACH = 4  # places on each side that a peak must top: up to its first side lobe
_LEAST_GAIN = 1.0  # over the highest that noise usually gives
_STRONG = 4.0  # a peak of so many mean gains is not counted as noise
_LEFT = 0.3  # the least share of the misfit that is
_RANGE = 30.0  # peaks so many times lower than the highest may be its echoes, and wait a round
_LOBE, _LOBE_CELLS = 0.05, 3.0  # the same, nearby: a side lobe's height, and where it starts to fall
_PAIR_LEAD = 2.0  # two close jumps are offered if they leave so many times less than one node does,
_PAIR_SHARE = 0.95  # or explain this much of a few samples


class Scan(eqx.Module):
    """The candidates for new nodes, the best first."""

    candidates: Nodes
    copies: Float[Array, ""]  # see `Evidence`


def scan(
    band: Band,
    terms: Terms,
    residual: Complex[Array, "channels n"],
    independent: Array,
    strictness: Array,
    births: Array,
    size: SearchSize,
) -> Scan:
    """One pair of jumps if it pays, and `births` peaks. While that is many, every strong peak too."""
    position, dtype = places(band, size.places), band.m.dtype
    rows = terms.rows[jnp.array(_LEADS), 0] * envelope(jnp.asarray(_BLURS, dtype), band)
    matches = overlaps(band, terms.weights, rows, residual, size.places) * (abs(position) < 0.5)[None, None]
    gains = power(matches).sum(axis=1)
    heights, index, kind = _peaks(gains * jnp.array(_HANDICAPS, dtype)[:, None], size.nodes)

    # The vertex of a parabola through each peak's three amplitudes.
    left, middle, right = (jnp.sqrt(gains[kind, index + step]) for step in (-1, 0, 1))
    offset = jnp.clip(safe_divide(right - left, 2 * (2 * middle - left - right)), -0.5, 0.5) / (
        PER_CELL * band.m
    )
    singles = Nodes.new(
        position[index] + offset, jnp.asarray(_LEADS)[kind], 1, jnp.asarray(_BLURS, dtype)[kind]
    )
    misfit = (power(residual) @ terms.weights).sum()
    wanted = (heights > strictness * _chance(band, heights, misfit, independent)) & ~_echoes(
        singles, heights, band.m
    )
    strong = heights * independent > _STRONG * misfit
    wanted &= (strong & (births > FEWEST_BIRTHS)) | (jnp.cumsum(wanted) <= births)
    singles = dataclasses.replace(singles, terms=singles.terms * wanted)

    both, together = _best_pair(band, terms, matches[0])
    after_one, after_two = (
        jnp.maximum(misfit - gain, _TOLERANCE * misfit) for gain in (middle[0] ** 2, together)
    )
    pays = (after_one > _PAIR_LEAD * after_two) | (
        (together > _PAIR_SHARE * misfit) & (independent < FEW / 2)
    )
    pair = Nodes.new(position[both], JUMP, pays)

    # The overlaps of a real signal are real, so their squares add up as their powers do.
    copies = 1 + safe_divide(abs((matches[0] ** 2).sum(axis=1)).sum(), gains[0].sum()) ** 2
    return Scan(jax.tree.map(lambda *parts: jnp.concatenate(parts), pair, singles), copies)


def places(band: Band, size: int) -> Float[Array, " size"]:
    """A grid with `PER_CELL` places in a cell, around the domain's middle."""
    return (jnp.arange(size, dtype=band.m.dtype) - size // 2) / (PER_CELL * band.m)


def overlaps(
    band: Band,
    weights: Float[Array, " n"],
    rows: Float[Array, "filters n"],
    residual: Complex[Array, "channels n"],
    size: int,
) -> Complex[Array, "filters channels size"]:
    """Each row's normalised overlap with the residual, when it is moved to each of `places`."""
    rows = safe_divide(rows * weights[None], jnp.sqrt(rows**2 @ weights)[:, None])
    products = (rows[:, None] * residual[None]).astype(np.complex64)
    cycles = band.relative[:, None] / PER_CELL
    return nufft.to_grid(cycles, products, (size,), _TOLERANCE).astype(residual.dtype)


def _peaks(
    gains: Float[Array, "filters size"], count: int
) -> tuple[Float[Array, " k"], Int[Array, " k"], Int[Array, " k"]]:
    """The height, place and filter of the highest peaks."""
    best = gains.max(axis=0)
    heights = best * (around(best, _PEAK_REACH).argmax(axis=1) == _PEAK_REACH)
    # Sorting is slow, so each stretch that can hold only one peak sends its highest place.
    stretches = heights[: len(best) - len(best) % _PEAK_REACH].reshape(-1, _PEAK_REACH)
    # It is quickest in float32, which the gains come from.
    _, stretch = jax.lax.top_k(stretches.max(axis=1).astype(np.float32), min(count, len(stretches)))
    index = _PEAK_REACH * stretch + stretches[stretch].argmax(axis=1)
    return heights[index], index, gains[:, index].argmax(axis=0)


def _chance(band: Band, heights: Float[Array, " k"], misfit: Array, independent: Array) -> Float[Array, ""]:
    """About the highest gain that noise would give."""
    strong = heights @ (heights * independent > _STRONG * misfit)
    usual = safe_divide(jnp.maximum(misfit - strong, _LEFT * misfit), independent)
    # With few samples one true node is most of the misfit, so its gain cannot be many times the mean.
    return _LEAST_GAIN * jnp.log(2 * band.m) * usual * jnp.minimum(independent / FEW, 1)


def _echoes(peaks: Nodes, heights: Float[Array, " k"], m: Float[Array, ""]) -> Bool[Array, " k"]:
    cells = m * (peaks.position[:, None] - peaks.position[None, :]) / peaks.spread[None, :]
    lobes = _LOBE * heights[None, :] / (1 + (cells / _LOBE_CELLS) ** 2)
    return heights < jnp.maximum(lobes.max(axis=1), heights[0] / _RANGE)


def _best_pair(
    band: Band, terms: Terms, matches: Complex[Array, "channels size"]
) -> tuple[Int[Array, " 2"], Float[Array, ""]]:
    """The places of the two close jumps that gain most together, and that gain.

    A narrow box has one peak, in its middle, from which no single node leads to its two sides.
    """
    longest = len(PAIR_LAGS)
    mutual = ((terms.weights * terms.rows[JUMP, 0] ** 2) @ band.shifts[:, -longest:])[None, None]
    here, there = matches[..., None], around(matches, longest)[..., longest + 1 :]
    gains = power(here) + power(there - mutual * here) / (1 - power(mutual) + _TOLERANCE)
    gains = jnp.where((here != 0) & (there != 0), gains, 0).sum(axis=0)
    first = gains.max(axis=1).argmax()
    return jnp.stack([first, first + 1 + gains[first].argmax()]), gains[first].max()
