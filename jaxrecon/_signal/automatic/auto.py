"""The automatic path as a whole: search, model and diagnosis. And the search alone, for a fixed method."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._base.method import Method
from ..._base.numerics import safe_divide
from ..._base.settings import replace
from ..._base.sharding import cut, on_host
from ..methods.base import Result, Signal, SignalMethod
from ..methods.hybrid import Hybrid
from ..methods.repaired import RepairedSizes
from ..problem.extent import Extent
from ..problem.sampling import Sampling
from ..stages.extrapolation import OFF
from ..stages.features import UNUSED, Features
from ..stages.filter import ALPHA
from ..stages.frame import FrameSize
from ..stages.polynomial import PolynomialSize
from ..stages.series import series_terms
from .diagnosis import diagnose
from .model.remainder import rising_noise
from .model.rounds import fit_model
from .model.values import as_hybrid, evaluate
from .search.found import DEFAULT_EDGES, Found
from .search.shapes import SearchSize

_DEGREE = 40  # enough for about ten cycles in a piece
_EXACT_DEGREES = 8  # that a piece may get beyond the usual bound, if the samples are exact
_MOST_ENTRIES = 1 << 24  # of the polynomials' matrix, unless that leaves a piece under `_EXACT_DEGREES`


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Sizes:
    search: SearchSize
    method: Any


class SignalAuto(SignalMethod, listed=False):
    """What `Auto` does with a signal."""

    noise: Float[ArrayLike, ""] | None
    max_edges: int = eqx.field(static=True)

    def most_pieces(self) -> int:
        return self.max_edges + 1

    def sizes(self, extent: Extent) -> _Sizes:
        terms = series_terms(ALPHA, 1.0) * extent.too_large(extent.points, extent.reach)
        frame = FrameSize.of(extent, extent.reach, fits_all=True)
        columns = PolynomialSize.stable(extent, _DEGREE).columns + _EXACT_DEGREES * extent.pieces
        columns = min(columns, (_DEGREE + 1) * extent.pieces, extent.samples + extent.pieces)
        columns = min(columns, max(_MOST_ENTRIES // extent.samples, _EXACT_DEGREES * extent.pieces))
        return _Sizes(
            SearchSize.of(extent), RepairedSizes(PolynomialSize(_DEGREE, columns), frame, terms, OFF)
        )

    def solve(self, signal: Signal, sizes: _Sizes) -> Result:
        samples, searching = signal.samples[None], not signal.edges_known
        given = signal.layout(signal.edges).pieces.edges
        found = Found(signal.sampling, samples, given, sizes.search, self.max_edges)
        edges, features = found.edges(signal.domain), found.features(sharp_too=searching)
        locations, sampling = edges.locations if searching else signal.edges, found.sampling

        trust, kept = _trust(found, signal.sampling), signal.sampling.given_weights > 0
        band = found.band.reweighted(trust)
        # Noise is stated and reported for a sample of the caller's weight 1, as a mean over the band.
        to_band = safe_divide(jnp.sqrt(sampling.unit_weight) / sampling.length, band.scales[0])
        to_band *= jax.lax.rsqrt(trust.mean(where=kept) * (1 / trust).mean(where=kept))
        stated = None if self.noise is None else (jnp.asarray(self.noise, to_band.dtype) * to_band) ** 2
        pieces, size = signal.layout(locations).pieces, sizes.method.polynomials
        model = fit_model(band, found, pieces, Features.of(features, band.m), stated, size, movable=searching)
        if searching:  # the shifts have no derivative: an edge keeps that of its node
            locations = jnp.clip(locations + model.shifts * sampling.length, *signal.domain)

        good = band.as_given(~model.bad, signal.sampling)
        method = as_hybrid(model, band, found.bins, features, sampling.carrier, trust * good)
        result = evaluate(method, model, band, dataclasses.replace(signal, edges=locations), sizes.method)
        status = diagnose(found, model, trust.min() < 1, sizes.search.grid) | edges.status * searching
        noise = safe_divide(jnp.sqrt(model.remainder.top_level if stated is None else stated), to_band)
        return dataclasses.replace(
            result,
            status=result.status | self.validity() | status,
            noise=jax.lax.stop_gradient(noise),
            weights=signal.sampling.given_weights * good,
            edge_error_bars=edges.error_bars if searching else None,
        )

    def shown(self, used: Hybrid, pieces: int | None) -> Method:
        if pieces is None:
            return used
        chosen: Any = jax.tree.map(on_host, used)
        kept = {
            name: cut(getattr(used, name), np.s_[..., :pieces]) for name in used.per_piece if name != "delta"
        }
        rows = np.flatnonzero(
            (chosen.features[..., 2] != UNUSED).reshape(-1, chosen.features.shape[-2]).any(axis=0)
        )
        return replace(
            used,
            **kept,
            features=cut(used.features, np.s_[..., rows, :]) if len(rows) else None,
            carrier=used.carrier if chosen.carrier.any() else None,
            trust=used.trust if (chosen.trust != 1).any() else None,
        )


def _trust(found: Found, sampling: Sampling) -> Float[Array, " given"]:
    """The factors on the caller's weights that even out a noise that rises with frequency."""
    band = jax.lax.stop_gradient(found.band)
    rise = rising_noise(band, found.bins, found.residual, found.dof, found.redundancy)
    return band.as_given(1 / rise, sampling)


class AfterSearch(SignalMethod, listed=False):
    """Find the edges, then run a fixed method."""

    method: SignalMethod

    def most_pieces(self) -> int:
        return DEFAULT_EDGES + 1

    def sizes(self, extent: Extent) -> _Sizes:
        return _Sizes(SearchSize.of(extent), self.method.sizes(extent))

    def solve(self, signal: Signal, sizes: _Sizes) -> Result:
        found = Found(signal.sampling, signal.samples[None], signal.edges, sizes.search, DEFAULT_EDGES)
        edges = found.edges(signal.domain)
        result = self.method.solve(
            dataclasses.replace(signal, edges=edges.locations, edges_known=True), sizes.method
        )
        return dataclasses.replace(
            result, status=result.status | edges.status, edge_error_bars=edges.error_bars
        )

    def shown(self, used: Any, pieces: int | None) -> Method:
        return self.method.shown(used, pieces)
