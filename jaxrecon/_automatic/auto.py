"""`Auto`, and the search that any other method needs when it is given no edges."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._base.status import Status, flag
from .._methods.base import Method, Result, Signal
from .._methods.polynomial import PiecewisePolynomial
from .._methods.repaired import RepairedHybrid, RepairedSizes
from .._methods.settings import reals, replace
from .._problem.arguments import Numbers, whole_number
from .._problem.extent import Extent
from .._stages.extrapolation import OFF
from .._stages.filter import ALPHA, adapt
from .._stages.frame import FrameSize
from .._stages.polynomial import PolynomialSize
from .._stages.series import series_terms
from .choice import choose_filter, fit_model
from .edges import DEFAULT_EDGES, MAX_EDGES, search

_DEGREE = 32


class Auto(Method):
    """Let each signal choose the settings of a `Hybrid`, which `result.method` then holds.

    Args:
        noise: the rms noise of a sample of weight 1, in the samples' units. By default estimated.
        max_edges: the most edges to look for when none are given.
    """

    noise: Float[ArrayLike, ""] | None
    max_edges: int = eqx.field(static=True)

    def __init__(self, noise: Numbers | None = None, *, max_edges: int = DEFAULT_EDGES):
        self.noise = None if noise is None else reals("noise", noise)
        self.max_edges = whole_number("max_edges", max_edges, 1, MAX_EDGES)

    def most_pieces(self) -> int:
        return self.max_edges + 1

    def sizes(self, extent: Extent) -> RepairedSizes:
        terms = series_terms(ALPHA, extent.share(extent.reach)) * extent.too_large(
            extent.points, extent.reach
        )
        frame = FrameSize.of(extent, extent.reach, fits_all=True)
        return RepairedSizes(PolynomialSize.stable(extent, _DEGREE), frame, terms, OFF)

    def solve(self, signal: Signal, sizes: RepairedSizes) -> Result:
        sampling, samples = signal.sampling, signal.samples
        edges, status, ceiling = signal.edges, self.validity(), jnp.array(jnp.inf, sampling.m.dtype)
        if not signal.edges_known:
            found, ceiling = search(sampling, samples[None], signal.domain, self.max_edges)
            edges, status = found.locations, status | found.status
        layout = signal.layout(edges)
        to_unit = jnp.sqrt(sampling.unit_weight) / sampling.length
        noise = None if self.noise is None else jnp.asarray(self.noise, to_unit.dtype) * to_unit
        model = fit_model(sampling, layout.pieces, samples, noise, ceiling, sizes.polynomials)

        def with_remainder() -> Result:
            plain = RepairedHybrid(model.method(), sampling, layout, sizes)
            series = plain.frame.solve(
                samples - plain.polynomials.solve(samples) @ plain.polynomials.transforms
            )
            alpha, kappa = choose_filter(model, sampling, layout.pieces, series)
            filters = adapt(layout.pieces, layout.points, sampling.m, alpha, kappa, smooth=True, capped=True)
            method = model.method(alpha, kappa)
            result = method.result(eqx.tree_at(lambda o: o.filter.filters, plain, filters), signal, layout)
            return dataclasses.replace(result, method=method)

        def without_remainder() -> Result:
            off, method = 0 * layout.pieces.widths, PiecewisePolynomial(model.degrees)
            result = method.result(method.operator(sampling, layout, sizes.polynomials), signal, layout)
            return dataclasses.replace(result, method=model.method(off, off))

        result = jax.lax.cond(model.modes > 0, with_remainder, without_remainder)
        status |= result.status | flag(Status.POOR_FIT, model.poor_fit)
        return dataclasses.replace(result, status=status, noise=model.noise / to_unit)

    def shown(self, used: Method, pieces: int | None) -> Method:
        if pieces is None:
            return used
        # Slicing in NumPy needs no compilation for each count.
        names = [name for name in used.per_piece if name != "delta"]
        return replace(
            used, **{name: jax.device_put(np.asarray(getattr(used, name))[..., :pieces]) for name in names}
        )

    def validity(self) -> Int[Array, ""]:
        noise = jnp.asarray(0 if self.noise is None else self.noise)
        return flag(Status.BAD_METHOD, ~(jnp.isfinite(noise) & (noise >= 0)))


class AfterSearch(Method, listed=False):
    """Find the edges, then run a fixed method."""

    method: Method

    def most_pieces(self) -> int:
        return DEFAULT_EDGES + 1

    def sizes(self, extent: Extent) -> Any:
        return self.method.sizes(extent)

    def solve(self, signal: Signal, sizes: Any) -> Result:
        found, _ = search(signal.sampling, signal.samples[None], signal.domain, DEFAULT_EDGES)
        result = self.method.solve(
            dataclasses.replace(signal, edges=found.locations, edges_known=True), sizes
        )
        return dataclasses.replace(result, status=result.status | found.status)

    def shown(self, used: Method, pieces: int | None) -> Method:
        return self.method
